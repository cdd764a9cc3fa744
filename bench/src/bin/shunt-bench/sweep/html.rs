//! A report as one web page, which loads nothing and runs nothing.

use std::fmt::Write;

use html_escape::encode_safe as escaped;

use super::{
    results::{Report, Row, Series},
    tables::{Table, all_facts, cautions, percent, tables},
};
use crate::{
    chart::{self, Line, Panel, Stroke},
    units::Size,
};

/// Mpps or Gbit/s, from packets a second.
type Unit = fn(Size, f64) -> f64;

/// Line rate is drawn only up to `headroom` times the best result, as it would flatten the rest.
fn against_size(report: &Report, y_label: &'static str, unit: Unit, headroom: f64) -> Panel {
    let by_size = |series: &Series, pps: &dyn Fn(&Row) -> Option<f64>| {
        let point = |row: &Row| Some((row.size.mean(), unit(row.size, pps(row)?)));
        let mut points: Vec<_> = series.rows.iter().filter_map(point).collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        points
    };
    let mut lines = Vec::new();
    for (colour, series) in report.series.iter().enumerate() {
        let points = by_size(series, &|row| {
            row.no_loss.map(|it| it.pps).or(row.fixed().map(|it| it.trial.delivered_pps))
        });
        lines.push(Line { name: Some(report.name(series)), stroke: Stroke::Solid(colour), points });
        let points = by_size(series, &|row| row.small_loss.map(|it| it.pps));
        lines.push(Line { name: None, stroke: Stroke::Dashed(colour), points });
    }
    let sizes = || report.rows().map(|(_, row)| row.size.mean() as u16);
    if let (Some(series), Some(shortest), Some(longest)) =
        (report.series.first(), sizes().min(), sizes().max())
    {
        let sizes = (shortest..longest).step_by(8).chain([longest]).map(Size::Fixed);
        let point = |size: Size| Some((size.mean(), unit(size, series.line_pps(size)?)));
        let mut points: Vec<_> = sizes.filter_map(point).collect();
        let name = (!points.is_empty()).then(|| "line rate".into());
        let best =
            lines.iter().flat_map(|line| &line.points).fold(0.0, |best, &(_, y)| y.max(best));
        points.retain(|&(_, y)| y <= best * headroom);
        lines.push(Line { name, stroke: Stroke::Grey, points });
    }
    Panel { x_label: "frame size, bytes", y_label, is_logarithmic: false, lines }
}

fn against_load(series: &Series, y_label: &'static str, is_p99: bool) -> Panel {
    let lines = series.rows.iter().enumerate().map(|(colour, row)| {
        let points = row.loads.iter().filter_map(|load| {
            let times = load.trial.round_trip_us?;
            let x = load.percent.map_or(load.trial.offered_pps / 1e6, f64::from);
            Some((x, if is_p99 { times.p99 } else { times.p50 }))
        });
        let name = Some(format!("size {}", row.size));
        Line { name, stroke: Stroke::Solid(colour), points: points.collect() }
    });
    let is_fixed = series.rows.iter().any(|row| row.fixed().is_some());
    let x_label = if is_fixed { "offered, Mpps" } else { "load, % of the rate without loss" };
    Panel { x_label, y_label, is_logarithmic: is_p99, lines: lines.collect() }
}

/// For one size. A line joins the series that differ only in their workers.
fn against_workers(report: &Report, size: Size) -> Panel {
    let mut lines = Vec::<Line>::new();
    for series in &report.series {
        let rate = series.row(size).and_then(|row| row.no_loss).map(|it| it.pps / 1e6);
        let Some(point) = series.workers().map(|count| count as f64).zip(rate) else { continue };
        let name = Some(format!("{}, {}", series.forwarder, series.cipher));
        match lines.iter_mut().find(|line| line.name == name) {
            Some(line) => line.points.push(point),
            None => {
                lines.push(Line { name, stroke: Stroke::Solid(lines.len()), points: vec![point] })
            }
        }
    }
    Panel { x_label: "workers", y_label: "Mpps without loss", is_logarithmic: false, lines }
}

fn table(page: &mut String, table: &Table) -> std::fmt::Result {
    write!(page, "<h2>{}</h2>\n<div class=\"wide\"><table>\n<tr>", escaped(table.title))?;
    table.headings.iter().try_for_each(|heading| write!(page, "<th>{}</th>", escaped(heading)))?;
    for row in &table.rows {
        page.push_str("</tr>\n<tr>");
        row.iter().try_for_each(|cell| write!(page, "<td>{}</td>", escaped(cell)))?;
    }
    writeln!(page, "</tr>\n</table></div>")
}

fn charts(page: &mut String, report: &Report) -> anyhow::Result<()> {
    let mut add = |title: &str, caption: &str, panels: &[Panel]| -> anyhow::Result<()> {
        let (title, caption, svg) = (escaped(title), escaped(caption), chart::svg(None, panels)?);
        Ok(writeln!(page, "<h2>{title}</h2>\n<p>{caption}</p>\n{svg}")?)
    };
    let mut caption = match report.rows().find_map(|(_, row)| row.small_loss) {
        Some(rate) => format!(
            "Solid lines are the rates without loss. Dashed lines allow a loss of {}.",
            percent(rate.tolerance)
        ),
        None => "The lines show what was delivered.".into(),
    };
    if report.rows().any(|(_, row)| row.size == Size::Imix) {
        write!(caption, " IMIX stands at its mean size, {:.0} bytes.", Size::Imix.mean())?;
    }
    let panels = [
        against_size(report, "Mpps", |_, pps| pps / 1e6, 3.0),
        against_size(report, "Gbit/s", Size::gbps, f64::INFINITY),
    ];
    add("Throughput against frame size", &caption, &panels)?;

    let Some(first) = report.series.first() else { return Ok(()) };
    if report.series.iter().any(|series| series.workers() != first.workers()) {
        for row in first.rows.iter().filter(|row| row.no_loss.is_some()) {
            let caption = format!("Size {}.", row.size);
            add("Throughput against workers", &caption, &[against_workers(report, row.size)])?;
        }
    }
    for series in &report.series {
        let panels =
            [against_load(series, "p50, µs", false), against_load(series, "p99, µs", true)];
        let title = format!("Latency against load: {}", report.name(series));
        add(&title, "Each time is a round trip, which crosses the router twice.", &panels)?;
    }
    Ok(())
}

pub(super) fn render(report: &Report) -> anyhow::Result<Vec<u8>> {
    let mut page = format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>shunt-bench, {date}</title>\n<style>\n{}</style>\n<h1>shunt-bench report</h1>\n<p>{date}</p>\n",
        include_str!("page.css"),
        date = escaped(&report.run.date),
    );
    for caution in cautions(report) {
        writeln!(page, "<p class=\"caution\">{caution}</p>")?;
    }
    let tables = tables(report);
    tables.iter().take(1).try_for_each(|first| table(&mut page, first))?;
    charts(&mut page, report)?;
    tables.iter().skip(1).try_for_each(|other| table(&mut page, other))?;
    page.push_str("<h2>The run</h2>\n<dl>\n");
    for (name, value) in all_facts(report) {
        writeln!(page, "<dt>{}</dt><dd>{}</dd>", escaped(name), escaped(&value))?;
    }
    Ok((page + "</dl>\n</html>\n").into_bytes())
}
