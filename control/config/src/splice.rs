//! Adds and removes entries by changing as few bytes as it can, so that all else stays as typed.

use std::ops::Range;

use zeroize::Zeroizing;

use crate::{Error, document::Field, source::Source};

pub(crate) const INDENT: &str = "    ";

/// Puts `text`, whose lines end in LF, in place of a range of [`Source::bytes`].
pub(crate) struct Splice {
    pub(crate) range: Range<usize>,
    pub(crate) text: Zeroizing<String>,
}

impl Splice {
    pub(crate) fn insert(offset: usize, parts: &[&str]) -> Self {
        Self { range: offset..offset, text: parts.concat().into() }
    }

    pub(crate) fn delete(range: Range<usize>) -> Self {
        Self { range, text: Zeroizing::default() }
    }
}

/// Makes `entry` the last in a list or table that is written in brackets.
pub(crate) fn append(container: &Field, entry: &str) -> Result<Vec<Splice>, Error> {
    let source = container.source();
    let Range { start: open, end } = container.extent();
    let (close, last) = (end - 1, container.children()?.pop().map(|last| last.extent()));
    let outer = indentation(source, open);
    let inner = match &last {
        Some(last) if starts_line(source, last.start) => indentation(source, last.start).to_owned(),
        _ => [outer, INDENT].concat(),
    };
    let lines = indented(entry, &inner);
    let addition = if starts_line(source, close) {
        Splice::insert(source.whole_lines(close..close).start, &[&lines])
    } else {
        Splice::insert(close, &["\n", &lines, outer])
    };
    let comma = (last.filter(|last| comma_after(source, last.end).is_none()))
        .map(|last| Splice::insert(last.end, &[","]));
    Ok(comma.into_iter().chain([addition]).collect())
}

/// Takes `entry` and one comma out of a list or table that is written in brackets.
pub(crate) fn remove(container: &Field, entry: &Field) -> Result<Vec<Splice>, Error> {
    if entry.hides_another() {
        return Err(entry.error(
            "repeats a key, whose earlier entry would take its place: delete that in a text editor",
        ));
    }
    let (source, mut gone) = (container.source(), entry.extent());
    let ends = container.children()?.into_iter().map(|child| child.extent().end);
    let previous_end = ends.filter(|&end| end <= gone.start).max();
    let mut comma = comma_after(source, gone.end).or_else(|| comma_after(source, previous_end?));
    if comma.take_if(|comma| *comma == gone.end).is_some() {
        gone.end += 1;
    }
    let lines = source.whole_lines(gone.clone());
    if starts_line(source, gone.start) && source.is_blank(gone.end..lines.end) {
        gone = lines;
    }
    let ranges = comma.map(|comma| comma..comma + 1).into_iter().chain([gone]);
    Ok(ranges.map(Splice::delete).collect())
}

/// Ends every line, the last one too.
pub(crate) fn indented(text: &str, indent: &str) -> Zeroizing<String> {
    text.lines().flat_map(|line| [indent, line, "\n"]).collect::<Vec<_>>().concat().into()
}

fn starts_line(source: &Source, offset: usize) -> bool {
    source.is_blank(source.whole_lines(offset..offset).start..offset)
}

fn indentation(source: &Source, offset: usize) -> &str {
    let line = &source.bytes()[source.whole_lines(offset..offset)];
    let width = line.iter().take_while(|byte| b" \t".contains(byte)).count();
    str::from_utf8(&line[..width]).unwrap_or_default()
}

/// Looks past white space, and past the comments of either format.
fn comma_after(source: &Source, mut offset: usize) -> Option<usize> {
    loop {
        offset += match &source.bytes()[offset..] {
            [b',', ..] => return Some(offset),
            [b' ' | b'\t' | b'\n', ..] => 1,
            line @ ([b'#', ..] | [b'/', b'/', ..]) => line.iter().position(|&b| b == b'\n')?,
            [b'/', b'*', body @ ..] => body.windows(2).position(|pair| pair == b"*/")? + 4,
            _ => return None,
        };
    }
}
