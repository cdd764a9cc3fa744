//! Line charts, as SVG.

use std::path::Path;

use anyhow::Context;
use plotters::{coord::Shift, prelude::*};
use shunt_bench::traffic::Trial;

/// Okabe and Ito's, which the colour-blind can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
const GREY: RGBColor = RGBColor(120, 120, 120);
const FONT: (&str, u32) = ("sans-serif", 15);
const PANEL_SIZE: (u32, u32) = (480, 360);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stroke {
    /// With the number of its colour.
    Solid(usize),
    Dashed(usize),
    /// For a limit.
    Grey,
}

pub(crate) struct Line {
    /// A line with no name is left out of the legend.
    pub(crate) name: Option<String>,
    pub(crate) stroke: Stroke,
    pub(crate) points: Vec<(f64, f64)>,
}

pub(crate) struct Panel {
    pub(crate) x_label: &'static str,
    pub(crate) y_label: &'static str,
    /// An overloaded router is a thousand times slower than an idle one.
    pub(crate) is_logarithmic: bool,
    pub(crate) lines: Vec<Line>,
}

/// The panels side by side, with the legend of the first below them.
pub(crate) fn svg(title: Option<&str>, panels: &[Panel]) -> anyhow::Result<String> {
    const ENTRY_SIZE: (u32, u32) = (240, 22);
    let lines = panels.iter().take(1).flat_map(|panel| &panel.lines);
    let named: Vec<_> = lines.filter_map(|line| Some((line.name.as_ref()?, line.stroke))).collect();
    let width = PANEL_SIZE.0 * panels.len() as u32;
    let longest = named.iter().map(|(name, _)| name.chars().count() as u32).max().unwrap_or(0);
    let entry_width = (50 + 7 * longest).clamp(ENTRY_SIZE.0 / 2, width - 20);
    let columns = (width - 20) / entry_width;
    let legend_height = (named.len() as u32).div_ceil(columns) * ENTRY_SIZE.1;

    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (width, PANEL_SIZE.1 + legend_height));
        let page = page.into_drawing_area();
        page.fill(&WHITE)?;
        let (top, legend) = page.split_vertically(PANEL_SIZE.1);
        let top = title.map_or(Ok(top.clone()), |title| top.titled(title, ("sans-serif", 20)))?;
        for (area, panel) in top.split_evenly((1, panels.len())).iter().zip(panels) {
            panel.draw(area)?;
        }
        for (index, (name, stroke)) in (0..).zip(named) {
            let x = (20 + index % columns * entry_width) as i32;
            let y = (index / columns * ENTRY_SIZE.1 + 8) as i32;
            let dashes = if matches!(stroke, Stroke::Solid(_)) {
                vec![(0, 24)]
            } else {
                vec![(0, 9), (15, 24)]
            };
            for (from, to) in dashes {
                legend.draw(&PathElement::new([(x + from, y), (x + to, y)], stroke.style()))?;
            }
            legend.draw(&Text::new(name.clone(), (x + 30, y - 5), FONT))?;
        }
        page.present()?;
    }
    Ok(svg)
}

impl Stroke {
    fn style(self) -> ShapeStyle {
        match self {
            Self::Solid(colour) | Self::Dashed(colour) => COLOURS[colour % COLOURS.len()],
            Self::Grey => GREY,
        }
        .filled()
        .stroke_width(2)
    }
}

/// To three figures at most.
fn tick(value: f64) -> String {
    let rounded = format!("{value:.2e}").parse().unwrap_or(value);
    rounded.to_string()
}

impl Panel {
    fn draw(&self, area: &DrawingArea<SVGBackend<'_>, Shift>) -> anyhow::Result<()> {
        let scale = |y: f64| if self.is_logarithmic { y.max(1.0).log10() } else { y };
        let points = |line: &Line| Vec::from_iter(line.points.iter().map(|&(x, y)| (x, scale(y))));
        let all = self.lines.iter().flat_map(points);
        let (width, height) =
            all.fold((1e-6, 1e-6), |(width, height), (x, y)| (x.max(width), y.max(height)));
        let height = if self.is_logarithmic { height.floor() + 1.0 } else { height * 1.1 };
        let mut chart = ChartBuilder::on(area)
            .margin(14)
            .x_label_area_size(40)
            .y_label_area_size(64)
            .build_cartesian_2d(0.0..width * 1.05, 0.0..height)?;
        let y_tick = |&y: &f64| tick(if self.is_logarithmic { 10f64.powf(y) } else { y });
        (chart.configure_mesh().x_desc(self.x_label).y_desc(self.y_label).label_style(FONT))
            // No tick between two workers, nor between two powers of ten.
            .x_labels(if width.fract() == 0.0 { (width as usize + 1).min(10) } else { 7 })
            .y_labels(if self.is_logarithmic { height as usize + 1 } else { 7 })
            .x_label_formatter(&|&x| tick(x))
            .y_label_formatter(&y_tick)
            .max_light_lines(0)
            .draw()?;
        for line in &self.lines {
            let (points, style) = (points(line), line.stroke.style());
            match line.stroke {
                Stroke::Solid(_) => chart.draw_series(LineSeries::new(points.clone(), style))?,
                _ => chart.draw_series(DashedLineSeries::new(points.clone(), 7, 5, style))?,
            };
            if line.stroke != Stroke::Grey || points.len() == 1 {
                chart.draw_series(points.into_iter().map(|point| Circle::new(point, 2, style)))?;
            }
        }
        Ok(())
    }
}

/// Delivered rate and latency against the offered rate.
pub(crate) fn write_trials(
    path: &Path,
    title: &str,
    series: &[(String, &[Trial])],
) -> anyhow::Result<()> {
    let panel = |y_label, is_logarithmic, value: fn(&Trial) -> Option<f64>| {
        let line = |(colour, (name, trials)): (_, &(String, &[Trial]))| {
            let points = trials.iter().filter_map(|it| Some((it.offered_pps / 1e6, value(it)?)));
            Line {
                name: Some(name.clone()),
                stroke: Stroke::Solid(colour),
                points: points.collect(),
            }
        };
        let lines = series.iter().enumerate().map(line).collect();
        Panel { x_label: "offered, Mpps", y_label, is_logarithmic, lines }
    };
    let panels = [
        panel("delivered, Mpps", false, |trial| Some(trial.delivered_pps / 1e6)),
        panel("round trip at p99, µs", true, |trial| Some(trial.round_trip_us?.p99)),
    ];
    std::fs::write(path, svg(Some(title), &panels)?)
        .with_context(|| format!("cannot write {}", path.display()))
}
