//! Line plots as inline SVG.

use anyhow::Result;
use plotters::prelude::*;

use super::html::{escape, number};

const SIZE: (u32, u32) = (540, 250);
/// Okabe and Ito's, which stay apart for colour-blind readers, and four more.
pub const COLOURS: [RGBColor; 11] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(136, 136, 136),
    RGBColor(102, 51, 153),
    RGBColor(140, 86, 75),
    RGBColor(170, 180, 30),
];

pub struct Line {
    pub name: String,
    /// One for each second or label. A missing one breaks the line.
    pub values: Vec<Option<f64>>,
}

impl Line {
    pub fn new<V: Into<Option<f64>>>(name: &str, values: impl IntoIterator<Item = V>) -> Self {
        Self { name: name.to_owned(), values: values.into_iter().map(Into::into).collect() }
    }
}

#[derive(Clone, Copy)]
pub enum Across<'a> {
    /// With the faults' starts and ends.
    Seconds(&'a [(f64, f64)]),
    /// A swept key and its values.
    Labels(&'a str, &'a [&'a str]),
}

/// Returns nothing if there is nothing to show. With `wide`, values that span more than two powers
/// of ten get a logarithmic scale.
pub fn plot(title: &str, across: Across, mut lines: Vec<Line>, wide: bool) -> Result<String> {
    lines.retain(|line| line.values.iter().any(Option::is_some));
    let positive =
        || lines.iter().flat_map(|line| line.values.iter().flatten()).filter(|v| **v > 0.0);
    let Some(most) = positive().copied().reduce(f64::max) else { return Ok(String::new()) };
    let least = positive().copied().fold(most, f64::min);
    // Such a scale has no place for zero.
    let has_zero = lines.iter().any(|line| line.values.contains(&Some(0.0)));
    let logarithmic = wide && !has_zero && most / least > 100.0;
    let range = match logarithmic {
        true => least.log10().floor()..most.log10().ceil(),
        false => 0.0..most * 1.05,
    };
    let height = |value: f64| if logarithmic { value.log10() } else { value };
    let length = lines.iter().map(|line| line.values.len()).max().unwrap_or(1) as f64;
    let (span, offset, caption) = match across {
        Across::Seconds(_) => (0.0..length, 0.5, "seconds"),
        Across::Labels(key, _) => (-0.3..length - 0.7, 0.0, key),
    };
    let x_label = |&x: &f64| match across {
        Across::Seconds(_) => number(x),
        Across::Labels(_, labels) if (x - x.round()).abs() < 1e-6 => {
            labels.get(x.round() as usize).copied().unwrap_or_default().to_owned()
        }
        Across::Labels(..) => String::new(),
    };
    let y_label = |&y: &f64| match logarithmic {
        true if (y - y.round()).abs() < 1e-6 => number(10_f64.powf(y)),
        true => String::new(),
        false => number(y),
    };

    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(10)
            .x_label_area_size(36)
            .y_label_area_size(58)
            .build_cartesian_2d(span, range.clone())?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .axis_style(BLACK.mix(0.4))
            .label_style(("sans-serif", 15))
            .x_desc(caption)
            .x_labels(if offset == 0.0 { length as usize + 1 } else { 10 })
            .y_labels(if logarithmic { (range.end - range.start) as usize + 1 } else { 6 })
            .x_label_formatter(&x_label)
            .y_label_formatter(&y_label)
            .draw()?;
        if let Across::Seconds(faults) = across {
            chart.draw_series(faults.iter().map(|&(from, until)| {
                let corners = [(from, range.start), (until.min(length), range.end)];
                Rectangle::new(corners, RED.mix(0.1).filled())
            }))?;
        }
        for (line, colour) in lines.iter().zip(COLOURS.iter().cycle()) {
            let point =
                |(at, value): (usize, &Option<f64>)| Some((at as f64 + offset, height((*value)?)));
            let points: Vec<_> = line.values.iter().enumerate().map(point).collect();
            for stretch in points.split(Option::is_none).filter(|stretch| !stretch.is_empty()) {
                let stretch: Vec<_> = stretch.iter().flatten().copied().collect();
                if offset == 0.0 || stretch.len() == 1 {
                    chart.draw_series(
                        stretch.iter().map(|&at| Circle::new(at, 3, colour.filled())),
                    )?;
                }
                let width = if length > 200.0 { 1 } else { 2 };
                chart.draw_series(LineSeries::new(stretch, colour.stroke_width(width)))?;
            }
        }
        area.present()?;
    }
    let key = |(line, RGBColor(r, g, b)): (&Line, &RGBColor)| {
        format!("<span><i style=\"background:rgb({r},{g},{b})\"></i>{}</span> ", escape(&line.name))
    };
    let named = lines.iter().zip(COLOURS.iter().cycle()).filter(|(line, _)| !line.name.is_empty());
    let (legend, title) = (named.map(key).collect::<String>(), escape(title));
    let scale = if logarithmic { " (log scale)" } else { "" };
    Ok(format!(
        "<figure><figcaption>{title}{scale}</figcaption>{svg}<div>{legend}</div></figure>\n"
    ))
}
