//! Line charts as SVG. The benchmarks include this file, so it names no other module.

use std::io;
use std::ops::Range;

use plotters::coord::Shift;
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const FONT: &str = "sans-serif";
const PLOT_WIDTH: u32 = 760;
const HEIGHT: u32 = 520;
const LEGEND_TOP: i32 = 70;
const LEGEND_ROW: i32 = 24;
/// Generous, because the viewer chooses the font.
const LEGEND_CHARACTER: u32 = 8;
/// The share of the horizontal axis that a character of a tick label takes.
const TICK_CHARACTER: f64 = 0.015;
/// The share of an axis within which one line hides another.
const LINE_WIDTH: f64 = 0.004;
/// A longer title is set smaller, so that it fits.
const TITLE_CHARACTERS: usize = 66;

/// Told apart by readers with any common kind of colour blindness (Okabe and Ito, Paul Tol).
const COLOURS: [RGBColor; 8] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(51, 34, 136),
    RGBColor(136, 136, 136),
];

/// Outlines in pixels. Their number shares no factor with that of the colours, so that the pairs
/// repeat only after 40 series.
const MARKERS: [&[(i32, i32)]; 5] = [
    &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
    &[(0, -6), (5, 4), (-5, 4)],
    &[(0, -6), (6, 0), (0, 6), (-6, 0)],
    &[(0, 6), (5, -4), (-5, -4)],
    &[(-5, 0), (-3, -4), (3, -4), (5, 0), (3, 4), (-3, 4)],
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

/// Named lines over two axes, with the legend beside them.
#[derive(Clone, Debug)]
pub struct LineChart {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

/// An axis for values that are not negative. A linear one starts at zero.
#[derive(Clone, Debug)]
pub struct Axis {
    label: String,
    log: bool,
}

impl Axis {
    pub fn linear(label: impl Into<String>) -> Self {
        let label = label.into();
        Self { label, log: false }
    }

    pub fn log(label: impl Into<String>) -> Self {
        let label = label.into();
        Self { label, log: true }
    }
}

/// One line of a chart.
#[derive(Clone, Debug)]
pub struct Series {
    pub name: String,
    /// In any order. Points that the axes cannot show, such as zero on a log axis, are left out.
    pub points: Vec<(f64, f64)>,
    /// A bound and not a contender: drawn as black dashes.
    pub is_limit: bool,
}

impl Series {
    pub fn new(name: impl Into<String>, points: Vec<(f64, f64)>) -> Self {
        Self {
            name: name.into(),
            points,
            is_limit: false,
        }
    }
}

impl LineChart {
    /// The chart as an SVG document. Fails if there is no point to draw.
    pub fn to_svg(&self) -> io::Result<String> {
        let points = self.series.iter().flat_map(|series| self.visible(series));
        let (xs, ys): (Vec<f64>, Vec<f64>) = points.unzip();
        if xs.is_empty() {
            return Err(io::Error::other("the chart has no point to draw"));
        }
        let x = Scale::fit(&xs, self.x.log).ticked_at(xs);
        let y = Scale::fit(&ys, self.y.log);
        let legend = self.legend(&x, &y);
        let longest = legend.iter().map(|label| label.chars().count()).max();
        let width = PLOT_WIDTH + 60 + LEGEND_CHARACTER * longest.unwrap_or(0) as u32;
        let height = HEIGHT.max((LEGEND_TOP + LEGEND_ROW * legend.len() as i32) as u32);

        let mut svg = String::new();
        let canvas = SVGBackend::with_string(&mut svg, (width, height)).into_drawing_area();
        self.draw(canvas, x, y, &legend).map_err(io::Error::other)?;
        Ok(svg)
    }

    fn visible(&self, series: &Series) -> Vec<(f64, f64)> {
        let shows = |axis: &Axis, v: f64| v.is_finite() && (v > 0.0 || v == 0.0 && !axis.log);
        let mut points = series.points.clone();
        points.retain(|&(x, y)| shows(&self.x, x) && shows(&self.y, y));
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        points
    }

    /// A label for each series, which tells where to look if an earlier one hides it.
    fn legend(&self, x: &Scale, y: &Scale) -> Vec<String> {
        let is_near = |(a, b): (&(f64, f64), &(f64, f64))| {
            (x.share(a.0) - x.share(b.0)).hypot(y.share(a.1) - y.share(b.1)) < LINE_WIDTH
        };
        let lines: Vec<_> = self.series.iter().map(|line| self.visible(line)).collect();
        let label = |(index, line): (usize, &Vec<_>)| {
            let hides = |top: &Vec<_>| top.len() == line.len() && top.iter().zip(line).all(is_near);
            let name = &self.series[index].name;
            match lines[..index].iter().position(hides) {
                Some(top) if !line.is_empty() => {
                    format!("{name} [under {}]", self.series[top].name)
                }
                _ => name.clone(),
            }
        };
        lines.iter().enumerate().map(label).collect()
    }

    fn draw(&self, canvas: Area<'_>, x: Scale, y: Scale, labels: &[String]) -> Drawn {
        let title_size = 22 * TITLE_CHARACTERS / self.title.chars().count().max(TITLE_CHARACTERS);
        canvas.fill(&WHITE)?;
        let (plot, legend) = canvas.split_horizontally(PLOT_WIDTH);
        let mut chart = ChartBuilder::on(&plot)
            .caption(&self.title, (FONT, title_size.max(1) as u32))
            .margin(16)
            .x_label_area_size(50)
            .y_label_area_size(76)
            .build_cartesian_2d(x, y)?;
        chart
            .configure_mesh()
            .x_desc(&self.x.label)
            .y_desc(&self.y.label)
            .x_label_formatter(&|&value| tick_label(value))
            .y_label_formatter(&|&value| tick_label(value))
            .label_style((FONT, 16))
            .axis_desc_style((FONT, 18))
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;

        // Last to first, so that the first series ends on top.
        for (index, series) in self.series.iter().enumerate().rev() {
            let points = self.visible(series);
            let pixels: Vec<_> = points.iter().map(|at| chart.backend_coord(at)).collect();
            draw_line(&canvas, index, series, &pixels, &pixels)?;

            let row = LEGEND_TOP + LEGEND_ROW * index as i32;
            draw_line(&legend, index, series, &[(0, row), (36, row)], &[(18, row)])?;
            let style = TextStyle::from((FONT, 17)).pos(Pos::new(HPos::Left, VPos::Center));
            legend.draw_text(&labels[index], &style, (44, row))?;
        }
        canvas.present()
    }
}

fn draw_line(
    area: &Area<'_>,
    index: usize,
    series: &Series,
    path: &[(i32, i32)],
    marks: &[(i32, i32)],
) -> Drawn {
    if series.is_limit {
        let dashes = plotters::element::DashedPathElement::new;
        area.draw(&dashes(path.to_vec(), 7, 5, BLACK.stroke_width(2)))?;
        let dot = |&at| area.draw(&Circle::new(at, 3, BLACK.filled()));
        return marks.iter().try_for_each(dot);
    }
    let style = COLOURS[index % COLOURS.len()].stroke_width(2);
    area.draw(&PathElement::new(path, style))?;
    // Hollow markers keep series visible that lie on top of each other.
    let outline = MARKERS[index % MARKERS.len()];
    marks.iter().try_for_each(|&(x, y)| {
        let corners = outline.iter().cycle().take(outline.len() + 2);
        let corners: Vec<_> = corners.map(|(dx, dy)| (x + dx, y + dy)).collect();
        area.draw(&PathElement::new(corners, style))
    })
}

/// The extent and the ticks of an axis.
struct Scale {
    range: Range<f64>,
    log: bool,
    ticks: Vec<f64>,
}

impl Scale {
    /// Holds all `values` with a margin, and has ticks at round numbers.
    fn fit(values: &[f64], log: bool) -> Self {
        let low = values.iter().copied().fold(f64::INFINITY, f64::min);
        let high = values.iter().copied().fold(0.0, f64::max);
        if !log {
            let range = 0.0..if high > 0.0 { high * 1.05 } else { 1.0 };
            let ticks = RangedCoordf64::from(range.clone()).key_points(11);
            return Self { range, log, ticks };
        }
        // A factor of three always holds a round number.
        let margin = (high / low).powf(0.04).max((3.0 * low / high).sqrt());
        let range = low / margin..high * margin;
        let steps: &[f64] = if high / low > 1e4 {
            &[1.0]
        } else {
            &[1.0, 2.0, 5.0]
        };
        let decades = range.start.log10().floor() as i32..=range.end.log10().floor() as i32;
        let ticks = decades
            .flat_map(|decade| steps.iter().map(move |step| step * 10f64.powi(decade)))
            .filter(|tick| range.contains(tick))
            .collect();
        Self { range, log, ticks }
    }

    /// Moves the ticks to the measured `values`, passing over those whose labels would collide.
    fn ticked_at(mut self, mut values: Vec<f64>) -> Self {
        values.sort_by(f64::total_cmp);
        let half_width = |value| (tick_label(value).len() + 1) as f64 * TICK_CHARACTER / 2.0;
        values.dedup_by(|&mut next, &mut kept| {
            self.share(next) - self.share(kept) < half_width(next) + half_width(kept)
        });
        self.ticks = values;
        self
    }

    /// How far along the axis `value` lies, from 0 to 1.
    fn share(&self, value: f64) -> f64 {
        let Range { start, end } = self.range;
        if self.log {
            (value / start).ln() / (end / start).ln()
        } else {
            (value - start) / (end - start)
        }
    }
}

impl Ranged for Scale {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        from + (self.share(*value) * f64::from(to - from)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.clone()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

fn tick_label(value: f64) -> String {
    let digits = format!("{value:.6}");
    digits.trim_end_matches('0').trim_end_matches('.').into()
}
