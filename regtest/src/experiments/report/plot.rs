//! Line and stacked-area plots as SVG. Colour is never the only cue: each line has its own marker,
//! and stacked bands differ in lightness and keep the order of their legend.

use std::io;

use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::units;
use crate::harness::{Error, Result};

pub(crate) const HEIGHT_AXIS: &str = "Height (blocks)";

const SIZE: (u32, u32) = (900, 400);
const LEGEND_WIDTH: u32 = 215;
const FONT: &str = "sans-serif";
const MARKERS_PER_LINE: usize = 12;

/// From Okabe and Ito's palette for colour-blind readers.
const LINE_COLOURS: [RGBColor; 5] = [
    RGBColor(0, 0, 0),
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
];

/// Dark and light in turn, so that neighbours stay apart in grey.
const BAND_COLOURS: [RGBColor; 7] = [
    RGBColor(49, 104, 160),
    RGBColor(198, 219, 239),
    RGBColor(120, 45, 4),
    RGBColor(240, 170, 70),
    RGBColor(0, 0, 0),
    RGBColor(90, 175, 120),
    RGBColor(245, 245, 245),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;
type Point = (f64, f64);

/// Named series over two axes that start at zero.
pub(crate) struct Plot {
    title: String,
    x_axis: &'static str,
    y_axis: &'static str,
    series: Vec<(&'static str, Vec<Point>)>,
    stacked: bool,
}

impl Plot {
    /// A line plot. The name of each axis includes its unit.
    pub(crate) fn lines(
        title: impl Into<String>,
        x_axis: &'static str,
        y_axis: &'static str,
    ) -> Self {
        Self {
            title: title.into(),
            x_axis,
            y_axis,
            series: Vec::new(),
            stacked: false,
        }
    }

    /// A plot whose series, all at the same x values, pile up from the bottom.
    pub(crate) fn stack(
        title: impl Into<String>,
        x_axis: &'static str,
        y_axis: &'static str,
    ) -> Self {
        Self {
            stacked: true,
            ..Self::lines(title, x_axis, y_axis)
        }
    }

    pub(crate) fn add(&mut self, name: &'static str, points: impl IntoIterator<Item = Point>) {
        let mut points: Vec<Point> = points.into_iter().collect();
        if let Some((_, below)) = self.series.last().filter(|_| self.stacked) {
            for (point, below) in points.iter_mut().zip(below) {
                point.1 += below.1;
            }
        }
        self.series.push((name, points));
    }

    pub(super) fn svg(&self) -> Result<String> {
        let mut svg = String::new();
        self.draw(SVGBackend::with_string(&mut svg, SIZE).into_drawing_area())
            .map_err(io::Error::other)
            .map_err(Error::io("draw a plot"))?;
        Ok(svg)
    }

    fn draw(&self, root: Area) -> Drawn {
        root.fill(&WHITE)?;
        let body = root.titled(&self.title, (FONT, 21))?;
        let (plot, legend) = body.split_horizontally(SIZE.0 - LEGEND_WIDTH);
        let mut chart = ChartBuilder::on(&plot)
            .margin(10)
            .margin_right(25)
            .x_label_area_size(45)
            .y_label_area_size(70)
            .build_cartesian_2d(
                0.0..self.greatest(|p| p.0),
                0.0..self.greatest(|p| p.1) * 1.05,
            )?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(225, 225, 225))
            .x_desc(self.x_axis)
            .y_desc(self.y_axis)
            .x_label_formatter(&tick)
            .y_label_formatter(&tick)
            .label_style((FONT, 16))
            .axis_desc_style((FONT, 17))
            .draw()?;
        if self.stacked {
            self.draw_bands(&mut chart, &legend)?;
        } else {
            self.draw_lines(&mut chart, &legend, &root)?;
        }
        root.present()
    }

    /// The end of an axis: the greatest coordinate, or one where there is nothing to show.
    fn greatest(&self, coordinate: fn(&Point) -> f64) -> f64 {
        let points = self.series.iter().flat_map(|(_, points)| points);
        let greatest = points.map(coordinate).fold(0.0, f64::max);
        if greatest > 0.0 { greatest } else { 1.0 }
    }

    fn draw_lines(&self, chart: &mut Chart, legend: &Area, root: &Area) -> Drawn {
        for (index, (name, points)) in self.series.iter().enumerate() {
            let colour = LINE_COLOURS[index % LINE_COLOURS.len()];
            chart.draw_series(LineSeries::new(corners(points), colour.stroke_width(2)))?;
            // Each line's markers start at another point, so lines that coincide all show.
            let step = points.len().div_ceil(MARKERS_PER_LINE).max(1);
            let first = step * index / self.series.len();
            for point in points.iter().skip(first).step_by(step) {
                marker(root, index, chart.backend_coord(point), colour)?;
            }
            let y = legend_entry(legend, index, name)?;
            legend.draw(&PathElement::new([(0, y), (30, y)], colour.stroke_width(2)))?;
            marker(legend, index, (15, y), colour)?;
        }
        Ok(())
    }

    fn draw_bands(&self, chart: &mut Chart, legend: &Area) -> Drawn {
        // From the top band down: each is filled to the axis and covers the one above it there.
        for (row, (index, (name, points))) in self.series.iter().enumerate().rev().enumerate() {
            let colour = BAND_COLOURS[index % BAND_COLOURS.len()];
            let edge = RGBColor(90, 90, 90);
            let band = AreaSeries::new(points.iter().copied(), 0.0, colour).border_style(edge);
            chart.draw_series(band)?;
            let y = legend_entry(legend, row, name)?;
            for style in [colour.filled(), edge.into()] {
                legend.draw(&Rectangle::new([(4, y - 8), (30, y + 8)], style))?;
            }
        }
        Ok(())
    }
}

/// Writes one name of the legend, and returns the height at which its key belongs.
fn legend_entry(
    legend: &Area,
    row: usize,
    name: &str,
) -> Result<i32, DrawingAreaErrorKind<io::Error>> {
    let y = 25 + 26 * row as i32;
    let style = TextStyle::from((FONT, 16)).pos(Pos::new(HPos::Left, VPos::Center));
    legend.draw_text(name, &style, (38, y))?;
    Ok(y)
}

/// Draws the marker of the line at `index`.
fn marker(area: &Area, index: usize, (x, y): (i32, i32), colour: RGBColor) -> Drawn {
    let square = [(x - 4, y - 4), (x + 4, y + 4)];
    match index % LINE_COLOURS.len() {
        0 => area.draw(&Rectangle::new(square, colour.filled())),
        1 => area.draw(&TriangleMarker::new((x, y), 7, colour.filled())),
        2 => {
            area.draw(&Circle::new((x, y), 5, WHITE.filled()))?;
            area.draw(&Circle::new((x, y), 5, colour.stroke_width(2)))
        }
        3 => area.draw(&Cross::new((x, y), 5, colour.stroke_width(2))),
        _ => {
            let diamond = [(x - 6, y), (x, y - 7), (x + 6, y), (x, y + 7)];
            area.draw(&Polygon::new(diamond, colour.filled()))
        }
    }
}

/// The points at which a line bends. Others would only be rounded to pixels, and roughen it.
fn corners(points: &[Point]) -> Vec<Point> {
    let bends = points.windows(3).filter(|three| {
        let [a, b, c] = [three[0], three[1], three[2]];
        let (before, after) = ((b.1 - a.1) * (c.0 - b.0), (c.1 - b.1) * (b.0 - a.0));
        (before - after).abs() > 1e-6 * before.abs()
    });
    let inner = bends.map(|three| &three[1]);
    points
        .first()
        .into_iter()
        .chain(inner)
        .chain(points.last())
        .copied()
        .collect()
}

fn tick(value: &f64) -> String {
    if *value >= 1_000.0 {
        units::count(value.round() as u64)
    } else {
        ((value * 1e6).round() / 1e6).to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saw_keeps_its_teeth() {
        let saw = [
            (0.0, 0.0),
            (1.0, 0.1),
            (2.0, 0.2),
            (3.0, 0.3),
            (4.0, 0.1),
            (5.0, 0.1),
            (6.0, 0.1),
        ];
        assert_eq!(corners(&saw), [saw[0], saw[3], saw[4], saw[6]]);
    }
}
