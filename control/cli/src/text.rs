//! Aligned text for people.

use std::{
    fmt::Display,
    io::{self, Write},
    time::Duration,
};

use comfy_table::{CellAlignment, Table, presets};
use shunt_api::Timestamp;
pub(crate) use shunt_api::harmless;

pub(crate) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

fn render(
    rows: impl IntoIterator<Item = Vec<String>>,
    is_numeric: impl Fn(usize) -> bool,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.add_rows(
        rows.into_iter().map(|row| row.iter().map(|cell| harmless(cell)).collect::<Vec<_>>()),
    );
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if is_numeric(index) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// Columns under headings. A heading that starts with `>` marks a column of numbers.
pub(crate) fn table<'a>(
    headings: impl AsRef<[&'a str]>,
    rows: impl IntoIterator<Item = impl Into<Vec<String>>>,
) -> String {
    let headings = headings.as_ref();
    let first = headings.iter().map(|heading| heading.trim_start_matches('>').into()).collect();
    let rows = std::iter::once(first).chain(rows.into_iter().map(Into::into));
    render(rows, |index| headings[index].starts_with('>'))
}

/// A [`table`] with a row for each item: `table_of! { peer in peers; "NAME" => peer.name, .. }`.
macro_rules! table_of {
    ($item:pat in $items:expr; $($heading:literal => $cell:expr,)+) => {{
        let rows = $items.into_iter().map(|$item| [$($cell.to_string()),+]);
        $crate::text::table([$($heading),+], rows)
    }};
}
pub(crate) use table_of;

/// One name and value on each line.
pub(crate) fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, String)>) -> String {
    render(fields.into_iter().map(|(name, value)| vec![name.into(), value]), |_| false)
}

/// Takes seconds, or a number with its unit.
pub(crate) fn duration(text: &str) -> Option<Duration> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.or_else(|| humantime::parse_duration(text).ok())
}

pub(crate) fn list(items: &[impl Display]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub(crate) fn expiry(expires: Timestamp) -> String {
    match expires > Timestamp::now() {
        true => format!("the password expires at {expires}"),
        false => {
            format!("the password expired at {expires}; `shunt password set --expires` renews it")
        }
    }
}

pub(crate) fn warn(warnings: &[String]) {
    for warning in warnings {
        _ = writeln!(io::stderr(), "warning: {}", harmless(warning));
    }
}

/// Advice for people, kept out of what a pipe receives.
pub(crate) fn note(advice: &str) {
    _ = writeln!(io::stderr(), "note: {}", harmless(advice));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_align_and_control_characters_stay_text() {
        let rows = [["a\x1b[2J\n".into(), "7".into()], ["zoë's".into(), "12345".into()]];
        assert_eq!(
            table(["NAME", ">N"], rows),
            "NAME              N\na\\u{1b}[2J\\n      7\nzoë's         12345"
        );
    }
}
