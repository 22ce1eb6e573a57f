//! The pieces of HTML that reports are built from.
//!
//! Names, paths and errors come from users and from cells, so all text must pass through
//! [`escape`]. The functions here escape their arguments, except those that are called `html`.

use super::numbers::NOTHING;

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub fn tag(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>\n", escape(text))
}

/// The colour of a [`banner`].
#[derive(Clone, Copy)]
pub enum Tone {
    Good,
    Bad,
    Note,
}

/// Makes a paragraph that stands out.
pub fn banner(tone: Tone, text: &str) -> String {
    let class = match tone {
        Tone::Good => "good",
        Tone::Bad => "bad",
        Tone::Note => "note",
    };
    format!("<p class=\"{class}\">{}</p>\n", escape(text))
}

pub fn debug_build_banner() -> String {
    banner(Tone::Note, "This is a debug build. Take figures only from a release build.")
}

/// Makes a section that the reader can open and close.
pub fn details(summary: &str, html: &str, is_open: bool) -> String {
    let open = if is_open { " open" } else { "" };
    format!("<details{open}>{}{html}</details>\n", tag("summary", summary))
}

/// Makes a table without the columns that hold only [`NOTHING`]. With no rows, it makes no table.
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

/// Lays plots out side by side.
pub fn grid(html: &[String]) -> String {
    format!("<div class=\"plots\">{}</div>\n", html.concat())
}

pub fn page(name: &str, html: &str) -> String {
    format!(
        "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         {}<style>{}</style></head>\n<body>\n{html}</body></html>\n",
        tag("title", &format!("{name}: Rimlock load test")),
        include_str!("style.css"),
    )
}
