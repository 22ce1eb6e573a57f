//! Pieces of HTML. All text passes through `escape`.

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub fn tag(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>\n", escape(text))
}

pub fn classed(class: &str, text: &str) -> String {
    format!("<p class=\"{class}\">{}</p>\n", escape(text))
}

/// `inner` is HTML.
pub fn details(summary: &str, inner: &str, open: bool) -> String {
    let open = if open { " open" } else { "" };
    format!("<details{open}>{}{inner}</details>\n", tag("summary", summary))
}

pub const NOTHING: &str = "–";

/// Leaves out the columns that have nothing in them, and the whole table if it has no rows.
pub fn table(heads: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let filled = |&column: &usize| rows.iter().any(|row| row[column] != NOTHING);
    let columns: Vec<_> = (0..heads.len()).filter(filled).collect();
    if columns.is_empty() {
        return String::new();
    }
    let head: String = columns.iter().map(|&column| tag("th", heads[column])).collect();
    let line = |row: &Vec<String>| {
        format!("<tr>{}</tr>", columns.iter().map(|&at| tag("td", &row[at])).collect::<String>())
    };
    let body: String = rows.iter().map(line).collect();
    format!("<div class=\"table\"><table><tr>{head}</tr>{body}</table></div>\n")
}

/// Three significant figures or the whole number, with thousands set apart.
pub fn number(value: impl Into<Option<f64>>) -> String {
    let Some(value) = value.into().filter(|value| value.is_finite()) else { return NOTHING.into() };
    if value.abs() < 100.0 {
        let decimals = (2.0 - value.abs().log10().floor()).clamp(1.0, 4.0) as usize;
        return format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').into();
    }
    let mut digits = format!("{value:.0}");
    for place in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(place, ',');
    }
    digits
}

pub fn count(value: u64) -> String {
    number(value as f64)
}

/// A name as it is spelt in a campaign file.
pub fn spelling(value: impl serde::Serialize) -> String {
    serde_json::to_string(&value).unwrap_or_default().trim_matches('"').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_short_and_grouped() {
        let shown = [0.0, 0.01234, 1.5, 10.0, 99.96, 999.0, 1000.0, 1234567.8].map(number);
        assert_eq!(shown, ["0", "0.0123", "1.5", "10", "100", "999", "1,000", "1,234,568"]);
    }
}
