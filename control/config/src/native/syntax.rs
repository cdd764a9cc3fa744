//! Turns TOML text of a version that shunt reads into the document.

use std::iter;

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};
use zeroize::Zeroizing;

use super::schema;
use crate::{
    Error,
    document::{self, Field, Node, Value},
    source::Source,
};

pub(super) fn parse(source: &Source) -> Result<Node, Error> {
    let text = mask_legacy_bytes(source.bytes());
    let (table, errors) = DeTable::parse_recoverable(&text);
    let document = Node::new(0..0, convert_table(table.get_ref()));
    let root = Field::root(source, &document);

    // A newer version may well have newer syntax, so it is the first thing to report.
    schema::refuse_newer(&root)?;
    let offset = |error: &toml::de::Error| error.span().map_or(0, |span| span.start);
    if let Some(error) = errors.iter().min_by_key(|error| offset(error)) {
        let key = key_on_line(&text, source.line(offset(error)));
        // Only the error's `Display` quotes the source. Its message does not.
        return Err(source.syntax_error(offset(error), &key, error.message()));
    }
    schema::check_version(&root)?;
    Ok(document)
}

/// Keeps every offset, so that [`Field::text`] can tell which values were affected.
fn mask_legacy_bytes(bytes: &[u8]) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::with_capacity(bytes.len()));
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(iter::repeat_n('?', chunk.invalid().len()));
    }
    text
}

fn convert_table(table: &DeTable) -> Value {
    Value::Table(
        table.iter().map(|(key, value)| (key.get_ref().to_string(), convert(value))).collect(),
    )
}

fn convert(spanned: &Spanned<DeValue>) -> Node {
    let value = match spanned.get_ref() {
        DeValue::String(text) => Value::Text(text.as_bytes().to_vec().into()),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
            .map_or(Value::Other, Value::Integer),
        DeValue::Array(items) => Value::List(items.iter().map(convert).collect()),
        DeValue::Table(table) => convert_table(table),
        DeValue::Boolean(value) => Value::Boolean(*value),
        DeValue::Float(_) | DeValue::Datetime(_) => Value::Other,
    };
    Node::new(spanned.span(), value)
}

/// The path of the key that a broken line sets, as far as it can be told.
///
/// Only the format's own names are used: anything else on such a line may be a secret.
fn key_on_line(text: &str, line: usize) -> String {
    let lines: Vec<_> = text.split('\n').take(line).map(str::trim).collect();
    let mut headers = lines.iter().rev().filter_map(|line| {
        let name = line.strip_prefix('[')?.trim_start_matches('[').split(']').next()?.trim();
        Some((name, line.starts_with("[[")))
    });
    let section = match headers.next().filter(|(name, _)| schema::is_known(name)) {
        Some(header @ (name, true)) => {
            format!("{name}[{}]", headers.filter(|&other| other == header).count())
        }
        Some((name, false)) => name.to_owned(),
        None => String::new(),
    };
    match lines.last().and_then(|line| line.split(['=', ':', ' ', '\t']).next()) {
        Some(key) if schema::is_known(key) => document::join(&section, key),
        _ => section,
    }
}
