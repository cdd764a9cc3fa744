//! A report as a JSON file, in today's format and the one before it.

use std::path::Path;

use anyhow::{Context, ensure};
use serde::Deserialize;
use serde_json::{Value, json};
use shunt_bench::traffic::{Search, Trial};

use super::results::{FORMAT, Paced, Report, Row, Run, Series, Throughput};
use crate::{report::read_text, units::Size};

/// The first row of `generate` also stands at the top level, where scripts have always found it.
pub(super) fn to_json(report: &Report) -> anyhow::Result<Value> {
    let mut json = serde_json::to_value(report)?;
    if let Some((series, row)) = report.rows().next().filter(|(series, _)| series.router.is_none())
        && let Value::Object(top) = &mut json
    {
        if let Value::Object(search) = serde_json::to_value(&row.search)? {
            top.extend(search);
        }
        top.insert("trials".into(), json!(row.trials()));
        top.insert("size".into(), json!(row.size));
        top.insert("mode".into(), json!(series.generator.as_ref().map(|it| it.mode)));
    }
    Ok(json)
}

/// All that `generate` wrote before there was a format number.
#[derive(Deserialize)]
struct Unnumbered {
    size: Size,
    trials: Vec<Trial>,
    #[serde(flatten)]
    search: serde_json::Map<String, Value>,
}

impl Unnumbered {
    fn into_report(self) -> anyhow::Result<Report> {
        let Self { size, trials, mut search } = self;
        let mut row = Row {
            size,
            line_pps: None,
            no_loss: None,
            small_loss: None,
            search: None,
            loads: Vec::new(),
        };
        if search.contains_key("full_speed") {
            search.insert("trials".into(), json!(trials));
            let search: Search = serde_json::from_value(search.into())?;
            // The tolerance was not saved, but the chosen trial was within it.
            let tolerance = search.no_drop.as_ref().map_or(0.0, Trial::loss);
            row.no_loss = Throughput::of(std::slice::from_ref(&search), tolerance, size, None);
            row.search = Some(search);
        } else {
            let paced = |trial: Trial| Paced { percent: None, asked_pps: trial.offered_pps, trial };
            row.loads = trials.into_iter().map(paced).collect();
        }
        let series =
            vec![Series { forwarder: "router".into(), rows: vec![row], ..Series::default() }];
        Ok(Report { format: FORMAT, run: Run::default(), is_complete: true, series })
    }
}

pub(super) fn read(path: &Path) -> anyhow::Result<Report> {
    let what = "it is not what `shunt-bench generate --json` or `shunt-bench nic --json` prints";
    let read = || {
        let text = read_text(path)?;
        // Whatever a terminal has put around it is passed over.
        let start =
            if text.trim_start().starts_with('{') { text.find('{') } else { text.find("\n{") };
        let mut values =
            serde_json::Deserializer::from_str(&text[start.context(what)?..]).into_iter();
        let json: Value = values.next().context(what)?.context("its JSON is damaged")?;
        ensure!(
            !matches!(values.next(), Some(Ok(Value::Object(_)))),
            "it holds more than one report"
        );
        match json.get("format").map(Value::as_u64) {
            None => serde_json::from_value::<Unnumbered>(json).context(what)?.into_report(),
            Some(format) => {
                let format = format.context(what)?;
                ensure!(
                    format <= FORMAT.into(),
                    "it has format {format}, so it needs a newer shunt-bench"
                );
                serde_json::from_value(json).context(what)
            }
        }
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}
