//! A comparison's table, as text and in a page, and its plot.

use super::{
    DEBUG_NOTE,
    html::{NOTHING, classed, escape, number, table, tag},
    page,
    plot::COLOURS,
};
use crate::{
    compare::{Compared, Name, Summary},
    results::Spread,
};

const HEADS: [&str; 6] = ["Work", "Unit", "Rimlock", "ZooKeeper", "etcd", "Ratio"];
const KEY: &str = "Each figure is the median of its runs, with the least and the most. The ratio is \
                   how many times better Rimlock is than the better peer.";

fn cells(summary: &Summary) -> Vec<String> {
    let figure = |name| {
        summary.figures.get(&name).map_or(NOTHING.to_owned(), |&Spread { least, median, most }| {
            format!("{} ({}–{})", number(median), number(least), number(most))
        })
    };
    let labels = [summary.title.clone(), summary.unit.to_owned()].into_iter();
    labels.chain(Name::ALL.map(figure)).chain([number(summary.ratio_to_better_peer)]).collect()
}

pub fn text(compared: &Compared) -> String {
    let mut lines = vec![HEADS.map(str::to_owned).to_vec()];
    lines.extend(compared.rows.iter().map(cells));
    let mut text = vec![String::new(); lines.len()];
    for column in (0..HEADS.len()).filter(|&at| lines[1..].iter().any(|line| line[at] != NOTHING)) {
        let width = lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0) + 2;
        for (text, line) in text.iter_mut().zip(&lines) {
            *text += &format!("{:width$}", line[column]);
        }
    }
    let table: String = text.iter().map(|line| format!("\n{}", line.trim_end())).collect();
    format!("{table}\n{KEY}")
}

pub fn html(compared: &Compared) -> String {
    let comparison = &compared.comparison;
    let mut body = tag("h1", &comparison.name) + &tag("p", &comparison.description);
    body.extend(compared.errors.iter().map(|error| classed("bad", error)));
    for run in &compared.runs {
        let label = format!("{}, {}", run.system.title(), run.row.title(&comparison.settings));
        if run.violations > 0 {
            body += &classed("bad", &format!("{label}: a process crashed."));
        }
        if let Some(first) = &run.figure.first_failure {
            body +=
                &classed("note", &format!("{label}: {} calls failed: {first}", run.figure.failed));
        }
    }
    body.extend(compared.debug_build.then(|| classed("note", DEBUG_NOTE)));
    let table = table(&HEADS, compared.rows.iter().map(cells));
    body += &format!("<div class=\"wrapped\">{table}</div>{}", tag("p", KEY));
    body += &format!("<figure style=\"max-width:48rem\">{}</figure>\n", svg(compared));
    body += &(tag("h2", "The campaign") + &tag("pre", &comparison.text));
    let versions = compared.versions.iter().map(|(name, it)| format!("{} {it}, ", name.title()));
    body += &tag("p", &format!("{}on {} cores.", versions.collect::<String>(), compared.cores));
    page(&comparison.name, &body)
}

/// A bar for each system in each row, on the row's own scale, with a line across its spread.
pub fn svg(compared: &Compared) -> String {
    const LEFT: f64 = 90.0;
    const LONGEST: f64 = 540.0;
    let (mut shapes, mut y) = (String::new(), 0);
    for summary in compared.rows.iter().filter(|summary| !summary.figures.is_empty()) {
        y += 26;
        let better = if summary.row.more_is_better() { "more" } else { "less" };
        let title = escape(&summary.title);
        shapes += &format!(
            "<text x='8' y='{y}'><tspan font-weight='bold'>{title}</tspan> ({better} is better)</text>\n"
        );
        let top = summary.figures.values().map(|it| it.most).fold(f64::MIN_POSITIVE, f64::max);
        let length = |value: f64| value.max(0.0) / top * LONGEST;
        for (&name, &Spread { least, median, most }) in &summary.figures {
            y += 16;
            let plotters::style::RGBColor(r, g, b) = COLOURS[name as usize];
            let (from, to, width) = (LEFT + length(least), LEFT + length(most), length(median));
            let (name, value, unit) = (name.title(), number(median), summary.unit);
            let (bar, middle, label) = (y - 10, y - 4, to + 6.0);
            shapes += &format!(
                "<text x='8' y='{y}'>{name}</text>\
                 <rect x='{LEFT}' y='{bar}' width='{width:.1}' height='12' fill='rgb({r},{g},{b})'/>\
                 <path d='M{from:.1} {middle}H{to:.1}' stroke='black'/>\
                 <text x='{label:.1}' y='{y}'>{value} {unit}</text>\n"
            );
        }
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 740 {}' font-family='sans-serif' \
         font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n{shapes}</svg>\n",
        y + 12
    )
}
