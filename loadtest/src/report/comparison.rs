//! The report of a comparison: its table as text, its page, and its plot.

use plotters::style::RGBColor;

use super::{
    html::{Tone, banner, debug_build_banner, escape, page, table, tag},
    numbers::{NOTHING, number},
    plot::COLOURS,
};
use crate::{
    campaign::SystemName,
    results::{ComparisonResults, RowSummary, Spread},
};

// These lengths of the plot are in the SVG's own units.
const BAR_LEFT: f64 = 90.0;
const LONGEST_BAR: f64 = 540.0;
const TITLE_HEIGHT: u32 = 26;
const BAR_SPACING: u32 = 16;
const BOTTOM_MARGIN: u32 = 12;

const HEADS: [&str; 6] = ["Work", "Unit", "Rimlock", "ZooKeeper", "etcd", "Ratio"];
const EXPLANATION: &str = "Each figure is the median of its runs, with the least and the most. \
                           The ratio is how many times better Rimlock is than the better peer.";

fn cells(summary: &RowSummary) -> Vec<String> {
    let figure = |name| {
        summary.figures.get(&name).map_or(NOTHING.to_owned(), |&Spread { least, median, most }| {
            format!("{} ({}–{})", number(median), number(least), number(most))
        })
    };
    let labels = [summary.title.clone(), summary.unit.to_owned()].into_iter();
    labels
        .chain(SystemName::ALL.map(figure))
        .chain([number(summary.ratio_to_better_peer)])
        .collect()
}

/// Lays the table out for a terminal, without the columns that have nothing in them.
pub fn text(results: &ComparisonResults) -> String {
    let mut lines = vec![HEADS.map(str::to_owned).to_vec()];
    lines.extend(results.rows.iter().map(cells));
    let mut text = vec![String::new(); lines.len()];
    for column in 0..HEADS.len() {
        if lines[1..].iter().all(|line| line[column] == NOTHING) {
            continue;
        }
        let width = lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0) + 2;
        for (text, line) in text.iter_mut().zip(&lines) {
            *text += &format!("{:width$}", line[column]);
        }
    }
    let table: String = text.iter().map(|line| format!("\n{}", line.trim_end())).collect();
    format!("{table}\n{EXPLANATION}")
}

pub fn html(results: &ComparisonResults) -> String {
    let comparison = &results.comparison;
    let mut body = tag("h1", &comparison.name) + &tag("p", &comparison.description);
    body.extend(results.errors.iter().map(|error| banner(Tone::Bad, error)));
    for run in &results.runs {
        let label = format!("{}, {}", run.system.title(), run.row.title(&comparison.settings));
        if run.violations > 0 {
            body += &banner(Tone::Bad, &format!("{label}: a process crashed."));
        }
        if let Some(first) = &run.figure.first_failure {
            let failed = run.figure.failed;
            body += &banner(Tone::Note, &format!("{label}: {failed} calls failed: {first}"));
        }
    }
    if results.debug_build {
        body += &debug_build_banner();
    }
    let table = table(&HEADS, results.rows.iter().map(cells));
    body += &format!("<div class=\"wrapped\">{table}</div>{}", tag("p", EXPLANATION));
    body += &format!("<figure style=\"max-width:48rem\">{}</figure>\n", svg(results));
    body += &(tag("h2", "The campaign") + &tag("pre", &comparison.text));
    let versions =
        results.versions.iter().map(|(name, version)| format!("{} {version}, ", name.title()));
    body += &tag("p", &format!("{}on {} cores.", versions.collect::<String>(), results.cores));
    page(&comparison.name, &body)
}

/// Draws a bar for each system's median in each row, with a line from the least to the most of its
/// runs. Each row has a scale of its own.
pub fn svg(results: &ComparisonResults) -> String {
    let mut shapes = String::new();
    let mut y = 0;
    for summary in results.rows.iter().filter(|summary| !summary.figures.is_empty()) {
        y += TITLE_HEIGHT;
        let better = if summary.row.more_is_better() { "more" } else { "less" };
        let title = escape(&summary.title);
        shapes += &format!(
            "<text x='8' y='{y}'><tspan font-weight='bold'>{title}</tspan> ({better} is better)</text>\n"
        );
        let top =
            summary.figures.values().map(|spread| spread.most).fold(f64::MIN_POSITIVE, f64::max);
        let length = |value: f64| value.max(0.0) / top * LONGEST_BAR;
        for (&name, &Spread { least, median, most }) in &summary.figures {
            y += BAR_SPACING;
            let RGBColor(r, g, b) = COLOURS[name as usize];
            let from = BAR_LEFT + length(least);
            let to = BAR_LEFT + length(most);
            let width = length(median);
            let name = name.title();
            let value = number(median);
            let unit = summary.unit;
            // `y` is the baseline of the text, so the bar starts above it.
            let bar_top = y - 10;
            let middle = y - 4;
            let label = to + 6.0;
            shapes += &format!(
                "<text x='8' y='{y}'>{name}</text>\
                 <rect x='{BAR_LEFT}' y='{bar_top}' width='{width:.1}' height='12' \
                 fill='rgb({r},{g},{b})'/>\
                 <path d='M{from:.1} {middle}H{to:.1}' stroke='black'/>\
                 <text x='{label:.1}' y='{y}'>{value} {unit}</text>\n"
            );
        }
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 740 {}' font-family='sans-serif' \
         font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n{shapes}</svg>\n",
        y + BOTTOM_MARGIN
    )
}
