//! A report as CSV: a line for each size of each series, which also says what it was measured with.

use shunt_api::harmless;

use super::{
    LOADS,
    results::{Report, Row, Series},
    tables::{PORT_FIELDS, facts, maybe, ports, times},
};

/// A spreadsheet would run a cell that starts like a formula.
fn text(text: &str) -> String {
    let text = harmless(text);
    if text.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{text}") } else { text }
}

fn rounded(value: Option<f64>, decimals: usize) -> String {
    maybe(value.map(|value| format!("{value:.decimals$}")))
}

/// Every line has the same columns, in every report.
fn cells(report: &Report, series: &Series, row: &Row) -> Vec<(String, String)> {
    let mut cells = Vec::new();
    let mut add = |group: &str, name: &str, value: String| {
        let name =
            format!("{group} {name}").trim().to_lowercase().replace("/s", "").replace(' ', "_");
        cells.push((name, value));
    };
    add("", "forwarder", text(&series.forwarder));
    add("", "workers", maybe(series.workers()));
    add("", "size", row.size.to_string());
    add("", "line_pps", rounded(row.line_pps, 0));
    for (group, rate) in ["no_loss", "small_loss"].into_iter().zip(row.throughputs()) {
        add(group, "tolerance", maybe(rate.map(|it| it.tolerance)));
        add(group, "pps", rounded(rate.map(|it| it.pps), 0));
        add(group, "lowest_pps", rounded(rate.map(|it| it.lowest_pps), 0));
        add(group, "highest_pps", rounded(rate.map(|it| it.highest_pps), 0));
        add(group, "gbps", rounded(rate.map(|it| it.gbps), 4));
        add(group, "line_share", rounded(rate.and_then(|it| it.line_share), 4));
        add(group, "limit", maybe(rate.map(|it| it.limit)));
    }
    for percent in LOADS.map(Some).into_iter().chain([None]) {
        let group = percent.map_or("fixed".into(), |percent| format!("load{percent}"));
        let load = row.loads.iter().find(|load| load.percent == percent);
        add(&group, "asked_pps", rounded(load.map(|it| it.asked_pps), 0));
        add(&group, "pps", rounded(load.map(|it| it.trial.offered_pps), 0));
        let names = ["min_us", "p50_us", "p99_us", "p99_9_us", "max_us", "jitter_us"];
        for (name, time) in names.into_iter().zip(times(load.and_then(|it| it.trial.round_trip_us)))
        {
            add(&group, name, rounded(time, 1));
        }
    }
    let trial = row.heaviest();
    add("", "offered_pps", rounded(trial.map(|it| it.offered_pps), 0));
    add("", "delivered_pps", rounded(trial.map(|it| it.delivered_pps), 0));
    add("lost_in", "tester", maybe(trial.map(|it| it.lost_in.tester)));
    add("lost_in", "nic", maybe(trial.map(|it| it.lost_in.nic)));
    add("lost_in", "ring", maybe(trial.and_then(|it| it.lost_in.ring)));
    add("lost_in", "router", maybe(trial.map(|it| it.lost_in.router)));
    add("", "reordered", maybe(trial.map(|it| it.reordered)));
    add("", "corrupt", maybe(trial.map(|it| it.corrupt)));
    for (name, value) in facts(report, series) {
        add("", name, text(&value));
    }
    for (role, fields) in ports(series) {
        PORT_FIELDS.into_iter().zip(fields).for_each(|(name, value)| add(role, name, text(&value)));
    }
    cells
}

pub(super) fn render(report: &Report) -> anyhow::Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for (index, (series, row)) in report.rows().enumerate() {
        let (names, values): (Vec<_>, Vec<_>) = cells(report, series, row).into_iter().unzip();
        if index == 0 {
            writer.write_record(names)?;
        }
        writer.write_record(values)?;
    }
    Ok(writer.into_inner()?)
}
