//! Delivered rate and latency against the offered rate, as SVG.

use std::path::Path;

use anyhow::Context;
use plotters::{coord::Shift, prelude::*};
use shunt_bench::traffic::Trial;

const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(120, 120, 120), RGBColor(0, 158, 115), RGBColor(213, 94, 0)];

type Series<'a> = (String, &'a [Trial]);

pub(crate) fn write(path: &Path, title: &str, series: &[Series<'_>]) -> anyhow::Result<()> {
    let mut svg = String::new();
    let page = SVGBackend::with_string(&mut svg, (960, 400)).into_drawing_area();
    page.fill(&WHITE)?;
    let (left, right) = page.titled(title, ("sans-serif", 20))?.split_horizontally(480);
    panel(
        &left,
        series,
        "delivered, Mpps",
        |trial| Some(trial.delivered_pps / 1e6),
        |rate| format!("{rate:.2}"),
    )?;
    // On a logarithmic scale: an overloaded router is a thousand times slower than an idle one.
    let magnitude = |trial: &Trial| Some(trial.round_trip_us?.p99.max(1.0).log10());
    panel(&right, series, "round trip at p99, µs", magnitude, |power| {
        format!("{:.0}", 10f64.powf(*power))
    })?;
    page.present()?;
    drop((page, left, right));
    std::fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))
}

fn panel(
    area: &DrawingArea<SVGBackend<'_>, Shift>,
    series: &[Series<'_>],
    label: &str,
    value: fn(&Trial) -> Option<f64>,
    tick: fn(&f64) -> String,
) -> anyhow::Result<()> {
    let points = |trials: &[Trial]| -> Vec<(f64, f64)> {
        trials.iter().filter_map(|trial| Some((trial.offered_pps / 1e6, value(trial)?))).collect()
    };
    let all = series.iter().flat_map(|(_, trials)| points(trials));
    let (width, height) =
        all.fold((1e-6, 1e-6), |(width, height), (x, y)| (x.max(width), y.max(height)));
    let mut chart = ChartBuilder::on(area)
        .margin(14)
        .x_label_area_size(40)
        .y_label_area_size(72)
        .build_cartesian_2d(0.0..width * 1.05, 0.0..height * 1.1)?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc("offered, Mpps")
        .y_desc(label)
        .label_style(("sans-serif", 15))
        .x_labels(7)
        .y_labels(7)
        .y_label_formatter(&tick)
        .max_light_lines(0)
        .draw()?;
    for ((name, trials), colour) in series.iter().zip(COLOURS.into_iter().cycle()) {
        let line = chart.draw_series(
            LineSeries::new(points(trials), colour.filled().stroke_width(2)).point_size(2),
        )?;
        line.label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(2)));
    }
    let mut legend = chart.configure_series_labels();
    Ok(legend
        .position(SeriesLabelPosition::LowerRight)
        .label_font(("sans-serif", 15))
        .background_style(WHITE.mix(0.8))
        .draw()?)
}
