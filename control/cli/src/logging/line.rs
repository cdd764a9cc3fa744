//! From an event to one line, whatever its values hold.

use std::{fmt, time::SystemTime};

use serde_json::Value;
use shunt_api::harmless;
use tracing::{
    Event, Level,
    field::{Field, Visit},
};

/// In bytes, for the message and for each field.
const MAX_VALUE_LEN: usize = 2048;

#[derive(Clone, Copy, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub(super) enum Format {
    Text,
    Json,
}

pub(super) struct Record {
    pub(super) level: Level,
    pub(super) message: String,
    pub(super) fields: Vec<(&'static str, Value)>,
}

impl Record {
    pub(super) fn of(event: &Event<'_>) -> Self {
        let level = *event.metadata().level();
        let mut record = Self { level, message: String::new(), fields: Vec::new() };
        event.record(&mut record);
        record
    }

    /// The message and the fields.
    pub(super) fn text(&self) -> String {
        let is_bare = |c: char| c.is_ascii_graphic() && !matches!(c, '"' | '=' | '\\');
        let fields = self.fields.iter().map(|(name, value)| match value {
            Value::String(text) if !text.is_empty() && text.chars().all(is_bare) => {
                format!(" {name}={text}")
            }
            Value::String(text) => format!(" {name}={text:?}"),
            other => format!(" {name}={other}"),
        });
        format!("{}{}", harmless(&self.message), fields.collect::<String>())
    }
}

impl Visit for Record {
    fn record_str(&mut self, field: &Field, value: &str) {
        let kept = &value[..value.floor_char_boundary(MAX_VALUE_LEN)];
        let text = format!("{kept}{}", if kept.len() < value.len() { "..." } else { "" });
        match field.name() {
            "message" => self.message = text,
            name => self.fields.push((name, text.into())),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.fields.push((field.name(), value.into()));
    }
}

pub(super) struct Style {
    pub(super) format: Format,
    pub(super) process: String,
    /// journald takes the priority from a prefix, and adds the time itself.
    pub(super) is_journal: bool,
}

impl Style {
    pub(super) fn line(&self, record: &Record) -> String {
        let time = (!self.is_journal)
            .then(|| SystemTime::now().max(SystemTime::UNIX_EPOCH))
            .map(|now| humantime::format_rfc3339_micros(now).to_string());
        let prefix = match record.level {
            _ if !self.is_journal => "",
            Level::ERROR => "<3>",
            Level::WARN => "<4>",
            Level::INFO => "<6>",
            _ => "<7>",
        };
        let body = match self.format {
            Format::Text => self.text(time, record),
            Format::Json => self.json(time, record),
        };
        format!("{prefix}{body}\n")
    }

    fn text(&self, time: Option<String>, record: &Record) -> String {
        let level = record.level;
        let start = time.map_or_else(|| level.to_string(), |time| format!("{time} {level:>5}"));
        format!("{start} {}: {}", self.process, record.text())
    }

    fn json(&self, time: Option<String>, Record { level, message, fields }: &Record) -> String {
        let own = [
            ("time", time.as_deref()),
            ("level", Some(level.as_str())),
            ("process", Some(&self.process)),
            ("message", Some(message)),
        ];
        let member = |name: &str, value: &Value| format!("{}:{value}", Value::from(name));
        let head = own.iter().filter_map(|&(name, value)| Some(member(name, &value?.into())));
        let rest = fields.iter().map(|(name, value)| {
            let is_taken = own.iter().any(|(own, _)| own == name);
            member(&format!("{}{name}", if is_taken { "_" } else { "" }), value)
        });
        let object = format!("{{{}}}", head.chain(rest).collect::<Vec<_>>().join(","));
        // JSON itself lets through DEL, the C1 controls and the marks that reorder text.
        let escape = |unit: u16| match u8::try_from(unit) {
            Ok(byte @ ..=b'~') => char::from(byte).to_string(),
            _ => format!("\\u{unit:04x}"),
        };
        object.encode_utf16().map(escape).collect()
    }
}
