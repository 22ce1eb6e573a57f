//! Reads a campaign file, and makes one run for each combination of swept values.
//!
//! Swept values are put in place with their positions, so every error can name its line.

use std::{ops::Range, path::Path};

use anyhow::{Context, Result, anyhow, bail};
use serde::Deserialize;
use toml::{
    Spanned,
    de::{DeString, DeTable, DeValue, Deserializer},
};

use super::{
    Settings,
    validate::{validate, validate_comparison},
};
use crate::compare::Comparison;

const MAX_RUNS: usize = 1000;

#[derive(Debug)]
pub enum File {
    Load(Campaign),
    Comparison(Box<Comparison>),
}

#[derive(Debug)]
pub struct Campaign {
    /// The file, for the report.
    pub text: String,
    /// The swept keys, in the file's order. The last varies fastest.
    pub swept: Vec<String>,
    /// Never empty.
    pub runs: Vec<Run>,
}

#[derive(Debug)]
pub struct Run {
    /// The value of each swept key.
    pub values: Vec<String>,
    pub settings: Settings,
}

struct Axis<'a> {
    key: Vec<Spanned<DeString<'a>>>,
    values: Vec<Spanned<DeValue<'a>>>,
}

pub fn read(path: &Path) -> Result<File> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let file = decode(&bytes).and_then(|text| parse_either(&text));
    let mut file = file.with_context(|| path.display().to_string())?;
    let names = match &mut file {
        File::Load(campaign) => {
            campaign.runs.iter_mut().map(|run| &mut run.settings.name).collect()
        }
        File::Comparison(comparison) => vec![&mut comparison.name],
    };
    for name in names.into_iter().filter(|name| name.is_empty()) {
        *name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    }
    Ok(file)
}

fn parse_either(text: &str) -> Result<File> {
    let refuse = |error: toml::de::Error| at(text, error.span(), error.message());
    let root = DeTable::parse(text).map_err(refuse)?;
    if !root.get_ref().contains_key("comparison") {
        return parse(text).map(File::Load);
    }
    let comparison = Comparison::deserialize(Deserializer::from(root.clone())).map_err(refuse)?;
    validate_comparison(&comparison.settings)
        .map_err(|(key, why)| at(text, locate(root.get_ref(), &key), &format!("{key} {why}")))?;
    Ok(File::Comparison(Box::new(Comparison { text: text.to_owned(), ..comparison })))
}

/// Takes UTF-8, and the UTF-16 that Windows tools write.
fn decode(bytes: &[u8]) -> Result<String> {
    let wide = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    let text = text.context("this is not UTF-8 text: save it as UTF-8")?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn parse(text: &str) -> Result<Campaign> {
    let refuse = |error: toml::de::Error| at(text, error.span(), error.message());
    let mut root = DeTable::parse(text).map_err(refuse)?;
    let mut axes = Vec::new();
    if let Some(sweep) = root.get_mut().remove("sweep") {
        find_axes(text, Vec::new(), sweep, &mut axes)?;
    }
    axes.sort_by_key(|axis| axis.values[0].span().start);
    let count = axes.iter().fold(1_usize, |count, axis| count.saturating_mul(axis.values.len()));
    if count > MAX_RUNS {
        bail!("the sweep makes {count} runs, and at most {MAX_RUNS} are allowed");
    }
    let run = |number: usize| {
        let (mut root, mut values, mut stride) = (root.clone(), Vec::new(), count);
        for axis in &axes {
            stride /= axis.values.len();
            let value = &axis.values[number / stride % axis.values.len()];
            put(root.get_mut(), &axis.key, value)
                .ok_or_else(|| at(text, Some(value.span()), "this key cannot be swept"))?;
            values.push(value.get_ref().as_str().unwrap_or(&text[value.span()]).to_owned());
        }
        let settings = Settings::deserialize(Deserializer::from(root.clone())).map_err(refuse)?;
        let place = |key: &str| locate(root.get_ref(), key);
        validate(&settings, |key| place(key).is_some())
            .map_err(|(key, why)| at(text, place(&key), &format!("{key} {why}")))?;
        Ok(Run { values, settings })
    };
    let name =
        |axis: &Axis| axis.key.iter().map(|part| &**part.get_ref()).collect::<Vec<_>>().join(".");
    let runs = (0..count).map(run).collect::<Result<_>>()?;
    Ok(Campaign { text: text.to_owned(), swept: axes.iter().map(name).collect(), runs })
}

/// `cell.proxies = […]` is a nested table and `"cell.proxies" = […]` is one key. Both will do.
fn find_axes<'a>(
    text: &str,
    key: Vec<Spanned<DeString<'a>>>,
    value: Spanned<DeValue<'a>>,
    axes: &mut Vec<Axis<'a>>,
) -> Result<()> {
    let span = value.span();
    match value.into_inner() {
        DeValue::Table(table) => table.into_iter().try_for_each(|(name, value)| {
            let part = |part: &str| Spanned::new(name.span(), part.to_owned().into());
            let key = key.iter().cloned().chain(name.get_ref().split('.').map(part));
            find_axes(text, key.collect(), value, axes)
        }),
        DeValue::Array(values) if !values.is_empty() && !key.is_empty() => {
            axes.push(Axis { key, values: values.to_vec() });
            Ok(())
        }
        _ => Err(at(text, Some(span), "[sweep] takes lists, as in clients.count = [10, 100]")),
    }
}

/// A key under an array of tables is set in each of them.
fn put<'a>(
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
    let put_in = |inner: &mut DeValue<'a>| match inner {
        DeValue::Table(table) => put(table, rest, value),
        _ => None,
    };
    match table.entry(first.clone()).or_insert(empty).get_mut() {
        DeValue::Array(tables) => tables.iter_mut().try_for_each(|table| put_in(table.get_mut())),
        inner => put_in(inner),
    }
}

/// Where a key such as `cell.servers` or `fault[2].at` is given.
fn locate(root: &DeTable<'_>, key: &str) -> Option<Range<usize>> {
    let mut parts = key.split(['.', '[', ']']).filter(|part| !part.is_empty());
    let first = root.get(parts.next()?)?;
    let found = parts.try_fold(first, |value, part| match part.parse::<usize>() {
        Ok(number) => value.get_ref().get(number.checked_sub(1)?),
        Err(_) => value.get_ref().get(part),
    });
    Some(found?.span())
}

fn at(text: &str, span: Option<Range<usize>>, message: &str) -> anyhow::Error {
    // An error about the file as a whole has the empty span at its start.
    let Some(before) = span.filter(|span| span.end > 0).and_then(|span| text.get(..span.start))
    else {
        return anyhow!("{message}");
    };
    let index = before.matches('\n').count();
    let line = text.lines().nth(index).unwrap_or_default().trim().replace(char::is_control, " ");
    let unquoted = line.split_once('=').map(|(_, value)| value.trim()).filter(|value| {
        value.ends_with(char::is_alphabetic) && rimlock_proto::duration(value).is_ok()
    });
    match unquoted {
        Some(value) => {
            anyhow!("line {}: write the duration in quotes: \"{value}\"\n    {line}", index + 1)
        }
        None => anyhow!("line {}: {message}\n    {line}", index + 1),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_as_editors_save_it() {
        let text = "\u{feff}duration = \"1m\"\r\n[clients]\r\ncount = 7\r\n";
        let wide: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &wide] {
            let campaign = parse(&decode(bytes).unwrap()).unwrap();
            assert_eq!(campaign.runs[0].settings.clients.count, 7);
        }
    }

    #[test]
    fn mistakes_are_refused_by_name_and_line() {
        for (rest, line, words) in [
            ("[clients]\ncuont = 3", 3, "unknown field `cuont`"),
            ("warm_up = 5", 2, "a duration with a unit"),
            ("warm_up = \"5\"", 2, "a duration with a unit"),
            ("warm_up = 5s", 2, "in quotes"),
            ("[workload]\nmix = { raed = 1 }", 3, "raed"),
            ("[workload]\nrate = nan", 3, "workload.rate must be"),
            ("[sweep]\nseed = [1]\ncell.proxys = [1]", 4, "unknown field `proxys`"),
            ("[sweep]\ncell.servers = [3,\n0]", 4, "cell.servers must be"),
            ("[sweep]\nseed = 4", 3, "takes lists"),
            ("[cell]\nendpoints = [\"a:1\"]\nservers = 5", 4, "cell.servers"),
            ("[cell]\nendpoints = [\"a:1\"]\n[random_faults]", 4, "only for a cell that"),
            ("[[fault]]\nat = \"2s\"\nkind = \"kill\"\ntarget = \"proxy\"", 5, "no proxies"),
            ("[[fault]]\nat = \"20s\"\nkind = \"kill\"\ntarget = \"master\"", 3, "fault[1].at"),
            ("[[step]]\ndo = \"rotate-ca\"", 3, "needs cell.tls"),
            ("[[step]]\ndo = \"kill-server\"", 3, "needs `which`"),
            ("[[step]]\ndo = \"remove-server\"\nwhich = 3", 4, "one of [0, 1, 2]"),
            ("[[step]]\ndo = 'remove-server'\nwhich = 0\nprogram = 'a'", 5, "not for this step"),
            ("[cell]\nprogram = 'a'\n[random_faults]", 3, "cannot be given with faults"),
            ("[cell]\ntls_dir = \"certs\"", 3, "is for an existing cell"),
        ] {
            let error = parse(&format!("duration = \"9s\"\n{rest}")).unwrap_err().to_string();
            assert!(error.starts_with(&format!("line {line}: ")), "{rest}: {error}");
            assert!(error.contains(words), "{rest}: {error}");
        }
    }

    #[test]
    fn mistakes_in_a_comparison_are_refused_likewise() {
        for (rest, words) in [
            ("rows = ['wrties']", "unknown variant `wrties`"),
            ("systems = []", "comparison.systems must not be empty"),
            ("runs = 0", "comparison.runs must be"),
        ] {
            let error = parse_either(&format!("[comparison]\n{rest}")).unwrap_err().to_string();
            assert!(error.starts_with("line 2: ") && error.contains(words), "{rest}: {error}");
        }
    }

    #[test]
    fn a_sweep_runs_every_combination_with_its_last_key_fastest() {
        let text = "duration = \"1s\"\n[sweep]\n\"clients.count\" = [5, 6]\ncell.proxies = [0, 2]";
        let campaign = parse(text).unwrap();
        assert_eq!(campaign.swept, ["clients.count", "cell.proxies"]);
        let pair = |run: &Run| (run.settings.clients.count, run.settings.cell.proxies);
        let pairs: Vec<_> = campaign.runs.iter().map(pair).collect();
        assert_eq!(pairs, [(5, 0), (5, 2), (6, 0), (6, 2)]);
    }

    #[test]
    fn the_shipped_campaigns_are_valid() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/campaigns")).unwrap();
        let campaigns: Vec<_> = folder.map(|file| read(&file.unwrap().path()).unwrap()).collect();
        assert!(campaigns.len() >= 6);
    }
}
