//! The `[sweep]` table, which makes one run for each combination of the values that it lists.
//!
//! A run's values are put into the parsed TOML before the settings are read from it. The values
//! keep their positions in the file, so an error about a swept value names its line in `[sweep]`.

use anyhow::{Result, bail};
use toml::{
    Spanned,
    de::{DeString, DeTable, DeValue},
};

use super::source::error_at;

const MAX_RUNS: usize = 1000;

pub struct Sweep<'a> {
    /// The text of the whole campaign file.
    text: &'a str,
    /// The swept keys in the file's order. The last varies fastest from run to run.
    axes: Vec<Axis<'a>>,
}

/// One swept key.
struct Axis<'a> {
    /// The parts of the dotted key, such as `cell` and `proxies`.
    key: Vec<Spanned<DeString<'a>>>,
    /// The values to try, of which there is at least one.
    values: Vec<Spanned<DeValue<'a>>>,
}

impl<'a> Sweep<'a> {
    /// Removes `[sweep]` from `root`, which was parsed from `text`. A file without it has one run.
    pub fn take_from(root: &mut DeTable<'a>, text: &'a str) -> Result<Self> {
        let mut sweep = Self { text, axes: Vec::new() };
        if let Some(table) = root.remove("sweep") {
            sweep.add_axes(Vec::new(), table)?;
        }
        sweep.axes.sort_by_key(|axis| axis.values[0].span().start);
        let count = sweep.runs();
        if count > MAX_RUNS {
            bail!("the sweep makes {count} runs, and at most {MAX_RUNS} are allowed");
        }
        Ok(sweep)
    }

    /// Adds the lists in `value`, which is found at `key` below `[sweep]`. TOML reads `cell.proxies
    /// = […]` as a nested table and `"cell.proxies" = […]` as one key. Both are taken.
    fn add_axes(
        &mut self,
        key: Vec<Spanned<DeString<'a>>>,
        value: Spanned<DeValue<'a>>,
    ) -> Result<()> {
        let span = value.span();
        match value.into_inner() {
            DeValue::Table(table) => {
                for (name, value) in table {
                    let part = |part: &str| Spanned::new(name.span(), part.to_owned().into());
                    let key = key.iter().cloned().chain(name.get_ref().split('.').map(part));
                    self.add_axes(key.collect(), value)?;
                }
            }
            DeValue::Array(values) if !values.is_empty() && !key.is_empty() => {
                self.axes.push(Axis { key, values: values.to_vec() });
            }
            _ => {
                let message = "[sweep] takes lists, as in clients.count = [10, 100]";
                return Err(error_at(self.text, Some(span), message));
            }
        }
        Ok(())
    }

    pub fn runs(&self) -> usize {
        self.axes.iter().fold(1, |count, axis| count.saturating_mul(axis.values.len()))
    }

    /// Returns the swept keys in dotted form.
    pub fn keys(&self) -> Vec<String> {
        let dotted = |axis: &Axis| {
            axis.key.iter().map(|part| &**part.get_ref()).collect::<Vec<_>>().join(".")
        };
        self.axes.iter().map(dotted).collect()
    }

    /// Puts the values of the run with this index into `root`, and returns them as text.
    pub fn apply(&self, run: usize, root: &mut DeTable<'a>) -> Result<Vec<String>> {
        let mut values = Vec::new();
        let mut runs_per_value = self.runs();
        for axis in &self.axes {
            runs_per_value /= axis.values.len();
            let value = &axis.values[run / runs_per_value % axis.values.len()];
            if set(root, &axis.key, value).is_none() {
                return Err(error_at(self.text, Some(value.span()), "this key cannot be swept"));
            }
            values.push(value.get_ref().as_str().unwrap_or(&self.text[value.span()]).to_owned());
        }
        Ok(values)
    }
}

/// Sets a dotted key, and creates any tables that are missing on the way. A key under an array of
/// tables is set in each of those tables. Returns `None` if the key leads through any other value.
fn set<'a>(
    table: &mut DeTable<'a>,
    key: &[Spanned<DeString<'a>>],
    value: &Spanned<DeValue<'a>>,
) -> Option<()> {
    let (first, rest) = key.split_first()?;
    if rest.is_empty() {
        table.insert(first.clone(), value.clone());
        return Some(());
    }
    let empty = Spanned::new(first.span(), DeValue::Table(DeTable::new()));
    let set_in = |inner: &mut DeValue<'a>| match inner {
        DeValue::Table(table) => set(table, rest, value),
        _ => None,
    };
    match table.entry(first.clone()).or_insert(empty).get_mut() {
        DeValue::Array(tables) => tables.iter_mut().try_for_each(|table| set_in(table.get_mut())),
        inner => set_in(inner),
    }
}
