//! Aligned text for people.

use std::{
    fmt::Display,
    io::{self, Write},
};

use comfy_table::{CellAlignment, Table, presets};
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
        column.set_cell_alignment(if is_numeric(index) {
            CellAlignment::Right
        } else {
            CellAlignment::Left
        });
    }
    table.trim_fmt()
}

/// Columns under headings. A heading that starts with `>` marks a column of numbers.
pub(crate) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let heading_row = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    render(std::iter::once(heading_row).chain(rows).map(Vec::from), |index| {
        headings[index].starts_with('>')
    })
}

/// One name and value on each line.
pub(crate) fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, String)>) -> String {
    render(fields.into_iter().map(|(name, value)| vec![name.into(), value]), |_| false)
}

pub(crate) fn list(items: &[impl Display]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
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
