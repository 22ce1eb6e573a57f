//! Line plots as inline SVG.

use std::ops::Range;

use anyhow::Result;
use plotters::{coord::types::RangedCoordf64, prelude::*};

use super::{html::escape, numbers::number};

const SIZE: (u32, u32) = (540, 250);
/// Under [`Scale::Auto`], the scale is logarithmic once the values differ by more than this factor.
const MAX_LINEAR_RATIO: f64 = 100.0;
/// A linear axis runs to this multiple of the highest value.
const HEADROOM: f64 = 1.05;
/// The lines of a plot with more points than this are drawn thin.
const MAX_POINTS_OF_THICK_LINE: usize = 200;
/// The first seven are Okabe and Ito's colours, which colour-blind readers can tell apart.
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

type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

pub struct Line {
    /// The name in the legend. A line with an empty name is left out of the legend.
    name: String,
    /// One value for each second or label. A missing value leaves a gap in the line.
    values: Vec<Option<f64>>,
}

impl Line {
    pub fn new<V: Into<Option<f64>>>(name: &str, values: impl IntoIterator<Item = V>) -> Self {
        Self { name: name.to_owned(), values: values.into_iter().map(Into::into).collect() }
    }
}

/// The seconds of a fault or a step, which are shaded red.
pub struct Band {
    pub from: f64,
    pub until: f64,
}

#[derive(Clone, Copy)]
pub enum XAxis<'a> {
    /// The seconds of one run.
    Seconds(&'a [Band]),
    /// The values of a swept key, evenly spaced.
    Swept { key: &'a str, labels: &'a [&'a str] },
}

impl XAxis<'_> {
    fn range(self, points: usize) -> Range<f64> {
        match self {
            Self::Seconds(_) => 0.0..points as f64,
            // The margins keep the first and the last label away from the plot's edges.
            Self::Swept { .. } => -0.3..points as f64 - 0.7,
        }
    }

    /// Returns where the value with this index is drawn. A second's value is drawn at its middle.
    fn position(self, index: usize) -> f64 {
        match self {
            Self::Seconds(_) => index as f64 + 0.5,
            Self::Swept { .. } => index as f64,
        }
    }

    fn label(self, x: f64) -> String {
        match self {
            Self::Seconds(_) => number(x),
            Self::Swept { labels, .. } if is_whole(x) => {
                labels.get(x.round() as usize).copied().unwrap_or_default().to_owned()
            }
            Self::Swept { .. } => String::new(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    Linear,
    /// The scale is logarithmic if the values span more than two powers of ten and none is zero.
    Auto,
}

struct YAxis {
    is_logarithmic: bool,
    /// On a logarithmic axis, the range is in powers of ten.
    range: Range<f64>,
}

impl YAxis {
    /// Returns `None` if no value is above zero.
    fn fit(lines: &[Line], scale: Scale) -> Option<Self> {
        let values = || lines.iter().flat_map(|line| line.values.iter().flatten().copied());
        let positive = || values().filter(|&value| value > 0.0);
        let most = positive().reduce(f64::max)?;
        let least = positive().fold(most, f64::min);
        let has_zero = values().any(|value| value == 0.0);
        let is_logarithmic = scale == Scale::Auto && !has_zero && most / least > MAX_LINEAR_RATIO;
        let range = if is_logarithmic {
            least.log10().floor()..most.log10().ceil()
        } else {
            0.0..most * HEADROOM
        };
        Some(Self { is_logarithmic, range })
    }

    fn position(&self, value: f64) -> f64 {
        if self.is_logarithmic { value.log10() } else { value }
    }

    fn label(&self, y: f64) -> String {
        if !self.is_logarithmic {
            number(y)
        } else if is_whole(y) {
            number(10_f64.powf(y))
        } else {
            String::new()
        }
    }
}

fn is_whole(position: f64) -> bool {
    (position - position.round()).abs() < 1e-6
}

/// Returns a figure with its caption and legend, or an empty string if no value is above zero.
pub fn plot(title: &str, x_axis: XAxis, mut lines: Vec<Line>, scale: Scale) -> Result<String> {
    lines.retain(|line| line.values.iter().any(Option::is_some));
    let Some(y_axis) = YAxis::fit(&lines, scale) else { return Ok(String::new()) };
    let title = escape(title);
    let scale = if y_axis.is_logarithmic { " (log scale)" } else { "" };
    let points = lines.iter().map(|line| line.values.len()).max().unwrap_or(1);
    let svg = Frame { x_axis, y_axis, points }.draw(&lines)?;
    let legend = legend(&lines);
    Ok(format!(
        "<figure><figcaption>{title}{scale}</figcaption>{svg}<div>{legend}</div></figure>\n"
    ))
}

fn legend(lines: &[Line]) -> String {
    let mut legend = String::new();
    for (line, RGBColor(r, g, b)) in lines.iter().zip(COLOURS.iter().cycle()) {
        if !line.name.is_empty() {
            let name = escape(&line.name);
            legend += &format!("<span><i style=\"background:rgb({r},{g},{b})\"></i>{name}</span> ");
        }
    }
    legend
}

/// The two axes of one plot.
struct Frame<'a> {
    x_axis: XAxis<'a>,
    y_axis: YAxis,
    /// The number of values in the longest line.
    points: usize,
}

impl Frame<'_> {
    fn draw(&self, lines: &[Line]) -> Result<String> {
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            let mut chart = ChartBuilder::on(&area)
                .margin(10)
                .x_label_area_size(36)
                .y_label_area_size(58)
                .build_cartesian_2d(self.x_axis.range(self.points), self.y_axis.range.clone())?;
            self.draw_axes(&mut chart)?;
            if let XAxis::Seconds(bands) = self.x_axis {
                self.draw_bands(&mut chart, bands)?;
            }
            for (line, colour) in lines.iter().zip(COLOURS.iter().cycle()) {
                self.draw_line(&mut chart, line, colour)?;
            }
            area.present()?;
        }
        Ok(svg)
    }

    fn draw_axes(&self, chart: &mut Chart) -> Result<()> {
        let caption = match self.x_axis {
            XAxis::Seconds(_) => "seconds",
            XAxis::Swept { key, .. } => key,
        };
        let x_labels = match self.x_axis {
            XAxis::Seconds(_) => 10,
            XAxis::Swept { .. } => self.points + 1,
        };
        let YAxis { is_logarithmic, range } = &self.y_axis;
        let y_labels = if *is_logarithmic { (range.end - range.start) as usize + 1 } else { 6 };
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .axis_style(BLACK.mix(0.4))
            .label_style(("sans-serif", 15))
            .x_desc(caption)
            .x_labels(x_labels)
            .y_labels(y_labels)
            .x_label_formatter(&|&x| self.x_axis.label(x))
            .y_label_formatter(&|&y| self.y_axis.label(y))
            .draw()?;
        Ok(())
    }

    fn draw_bands(&self, chart: &mut Chart, bands: &[Band]) -> Result<()> {
        let Range { start: bottom, end: top } = self.y_axis.range;
        chart.draw_series(bands.iter().map(|band| {
            let corners = [(band.from, bottom), (band.until.min(self.points as f64), top)];
            Rectangle::new(corners, RED.mix(0.1).filled())
        }))?;
        Ok(())
    }

    fn draw_line(&self, chart: &mut Chart, line: &Line, colour: &RGBColor) -> Result<()> {
        let point = |(index, value): (usize, &Option<f64>)| {
            value.map(|value| (self.x_axis.position(index), self.y_axis.position(value)))
        };
        let points: Vec<_> = line.values.iter().enumerate().map(point).collect();
        let width = if self.points > MAX_POINTS_OF_THICK_LINE { 1 } else { 2 };
        for stretch in points.split(Option::is_none).filter(|stretch| !stretch.is_empty()) {
            let stretch: Vec<_> = stretch.iter().flatten().copied().collect();
            // Each run of a sweep gets a dot. So does a lone second, which a line would not show.
            if matches!(self.x_axis, XAxis::Swept { .. }) || stretch.len() == 1 {
                chart.draw_series(stretch.iter().map(|&at| Circle::new(at, 3, colour.filled())))?;
            }
            chart.draw_series(LineSeries::new(stretch, colour.stroke_width(width)))?;
        }
        Ok(())
    }
}
