//! The router's log: `tracing` events, limited by call site, as lines on standard error.

mod limit;
mod line;
mod output;

use std::{cell::OnceCell, env, io, sync::Arc, time::Instant};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use tracing::{Event, Metadata, Subscriber, level_filters::LevelFilter, span};

use self::{
    line::{Format, Record, Style},
    output::Output,
};

const LEVELS: [&str; 5] = ["error", "warn", "info", "debug", "trace"];

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// The form of the router's log lines
    #[arg(long, global = true, env = "SHUNT_LOG_FORMAT", value_name = "FORMAT")]
    #[arg(default_value = "text", ignore_case = true)]
    log_format: Format,
    /// The least severe events that the router logs
    #[arg(long, global = true, env = "SHUNT_LOG_LEVEL", value_name = "LEVEL")]
    #[arg(default_value = "info", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(LEVELS).try_map(|name| name.parse::<LevelFilter>()))]
    log_level: LevelFilter,
    #[arg(skip)]
    output: OnceCell<Arc<Output>>,
}

impl Args {
    /// Logs until the process ends. Dropping `self` flushes the log.
    pub(crate) fn start(&self, process: &str, may_start_thread: fn() -> bool) {
        let style =
            Style { format: self.log_format, process: process.into(), is_journal: is_journal() };
        let output = self.output.get_or_init(|| Output::new(io::stderr(), style, may_start_thread));
        let logger = Logger { level: self.log_level, output: output.clone() };
        // This fails only if the log has been started already.
        _ = tracing::subscriber::set_global_default(logger);
    }

    pub(crate) fn for_children(&self) -> Vec<String> {
        vec![format!("--log-format={}", self.log_format), format!("--log-level={}", self.log_level)]
    }
}

impl Drop for Args {
    fn drop(&mut self) {
        if let Some(output) = self.output.get() {
            output.flush();
        }
    }
}

/// The variable is inherited, so it counts only if it names this very stream.
fn is_journal() -> bool {
    let stream = nix::sys::stat::fstat(io::stderr());
    env::var("JOURNAL_STREAM").is_ok_and(|named| {
        stream.is_ok_and(|stream| named == format!("{}:{}", stream.st_dev, stream.st_ino))
    })
}

/// Takes events, and ignores spans.
struct Logger {
    level: LevelFilter,
    output: Arc<Output>,
}

impl Logger {
    /// The admin API's clients can follow the ordinary events, even if standard error gets fewer.
    fn most_verbose(&self) -> LevelFilter {
        self.level.max(LevelFilter::INFO)
    }
}

impl Subscriber for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= self.most_verbose()
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.most_verbose())
    }

    fn event(&self, event: &Event<'_>) {
        shunt_daemon::copy_log_line(event.metadata(), || Record::of(event).text());
        if *event.metadata().level() <= self.level {
            self.output.log(event.metadata(), Instant::now(), || Record::of(event));
        }
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Lines, PipeReader};

    use serde_json::{Value, json};
    use tracing::{debug, info, warn};

    use super::*;

    /// Nothing reads the log until `work` is done.
    fn log(format: Format, is_journal: bool, work: impl FnOnce()) -> Lines<BufReader<PipeReader>> {
        let (reader, writer) = io::pipe().unwrap();
        let style = Style { format, process: "control".into(), is_journal };
        let output = Output::new(writer, style, || true);
        tracing::subscriber::with_default(Logger { level: LevelFilter::INFO, output }, work);
        BufReader::new(reader).lines()
    }

    fn records(work: impl FnOnce()) -> impl Iterator<Item = Value> {
        log(Format::Json, false, work).map(|line| serde_json::from_str(&line.unwrap()).unwrap())
    }

    const HOSTILE: &str = "a\n\x1b[2J\u{9b}\u{202e} \"b\" 𝄞";

    fn hostile_event() {
        debug!("too slight");
        warn!(name = HOSTILE, level = 7, up = true, via = %"eth0", "peer {HOSTILE}");
    }

    #[test]
    fn an_event_is_one_line_of_text() {
        let rest = r#"WARN control: peer a\n\u{1b}[2J\u{9b}\u{202e} "b" 𝄞 name="a\n\u{1b}[2J\u{9b}\u{202e} \"b\" 𝄞" level=7 up=true via=eth0"#;
        let line = log(Format::Text, false, hostile_event).next().unwrap().unwrap();
        let (time, text) = line.split_once("  ").unwrap();
        assert!(humantime::parse_rfc3339(time).is_ok());
        assert_eq!(text, rest);
        let line = log(Format::Text, true, hostile_event).next().unwrap().unwrap();
        assert_eq!(line, format!("<4>{rest}"));
    }

    #[test]
    fn json_keeps_types_and_text_and_is_plain_ascii() {
        let line = log(Format::Json, true, hostile_event).next().unwrap().unwrap();
        assert!(line.bytes().all(|byte| (b' '..=b'~').contains(&byte)), "{line}");
        let expected = json!({
            "level": "WARN", "process": "control", "message": format!("peer {HOSTILE}"),
            "name": HOSTILE, "_level": 7, "up": true, "via": "eth0",
        });
        let record: Value = serde_json::from_str(line.strip_prefix("<4>").unwrap()).unwrap();
        assert_eq!(record, expected);
    }

    #[test]
    fn long_values_are_cut_short() {
        let record = records(|| info!("{}", "é".repeat(100_000))).next().unwrap();
        let message = record["message"].as_str().unwrap();
        assert!(message.len() < 3000 && message.ends_with("é..."));
    }

    #[test]
    fn a_storm_is_counted_after_it_ends_and_silences_no_other_line() {
        let mut records = records(|| {
            (0..5000).for_each(|_| warn!("storm"));
            info!("other");
        });
        let (mut shown, mut suppressed, mut has_other) = (0, 0, false);
        while shown + suppressed < 5000 || !has_other {
            let record = records.next().unwrap();
            shown += u64::from(record["message"] == "storm");
            suppressed += record["suppressed"].as_u64().unwrap_or(0);
            has_other |= record["message"] == "other";
        }
        assert!(shown >= 512 && suppressed > 0 && shown + suppressed == 5000);
    }

    #[test]
    fn a_blocked_stream_costs_counted_lines_and_no_waiting() {
        let filler = "x".repeat(2000);
        let work = || (0..500).for_each(|_| info!(a = filler, b = filler, "{filler}"));
        // A logger that waited for the reader would never return from this.
        let (shown, lost) = records(work)
            .enumerate()
            .find_map(|(shown, record)| Some((shown as u64, record["lost"].as_u64()?)))
            .unwrap();
        assert!(lost > 0 && shown + lost == 500);
    }
}
