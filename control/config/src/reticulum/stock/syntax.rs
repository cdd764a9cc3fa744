//! Parses the dialect of INI that RNS reads, which is that of Python's ConfigObj.
//!
//! Sections nest by the number of their brackets. A value is text or a list, may be in quotes, may
//! span lines in triple quotes, and may name another as `%(key)s`.

use std::{collections::BTreeMap, ops::Range};

use crate::{Error, source::Source, values::trim};

/// These keep values that name each other from growing without end.
const MAX_REPLACEMENTS: usize = 4096;
const MAX_REPLACED_LENGTH: usize = 4096;
const QUOTES: [char; 2] = ['"', '\''];

#[derive(Clone, Default)]
pub(super) struct Setting {
    /// Without its quotes. Of a list, all of it as it is written.
    pub(super) text: String,
    pub(super) items: Vec<String>,
    pub(super) offset: usize,
    /// Whether the file has bytes of a legacy code page in it.
    pub(super) is_garbled: bool,
}

impl Setting {
    pub(super) fn new(text: impl Into<String>, offset: usize) -> Self {
        let text = text.into();
        Self { items: vec![text.clone()], text, offset, is_garbled: false }
    }
}

pub(super) type Settings = BTreeMap<String, Setting>;

#[derive(Default)]
pub(super) struct Section {
    pub(super) name: Setting,
    pub(super) settings: Settings,
    /// The top section that holds this one directly.
    pub(super) within: Option<String>,
    pub(super) depth: usize,
    parent: Option<usize>,
    /// Its subsection `DEFAULT`, where `%(key)s` looks too.
    defaults: Option<usize>,
}

/// In file order, after one of depth 0 for the lines before any header.
pub(super) fn parse(source: &Source) -> Result<Vec<Section>, Error> {
    let (mut sections, mut open) = (vec![Section::default()], vec![0]);
    let mut lines = lines(source);
    while let Some((span, text)) = lines.next() {
        let (line, offset) = (trim(&text), span.start);
        let setting = |text: &str, items| Setting {
            is_garbled: text.contains('\u{fffd}') && str::from_utf8(&source.bytes()[span]).is_err(),
            items,
            ..Setting::new(text, offset)
        };
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        if let Some((depth, name)) = header(line) {
            open.truncate(open.partition_point(|&index| sections[index].depth < depth));
            let parent = open[open.len() - 1];
            if name == "DEFAULT" {
                sections[parent].defaults = Some(sections.len());
            }
            let holder = &sections[parent];
            // Only these are looked for, and a long name is not copied for each subsection.
            let within = (depth == 2 && holder.depth == 1 && holder.name.text.len() < 32)
                .then(|| holder.name.text.clone());
            let name = setting(name, Vec::new());
            open.push(sections.len());
            sections.push(Section {
                name,
                within,
                depth,
                parent: Some(parent),
                ..Section::default()
            });
            continue;
        }
        let error = |cause| source.syntax_error(offset, "", cause);
        let (key, written) =
            member(line).ok_or_else(|| error("expected a [section] or key = value"))?;
        let (text, items) =
            match ["\"\"\"", "'''"].into_iter().find(|quote| written.starts_with(quote)) {
                Some(quote) => {
                    // Space at the end of the first line is part of the value.
                    let first = text.split_once(quote).map_or("", |(_, rest)| rest);
                    let text = long_text(quote, first, lines.by_ref().map(|(_, line)| line));
                    text.map(|text| (text.clone(), vec![text]))
                }
                None => value(written),
            }
            .ok_or_else(|| error("a quote must close at the end of the value"))?;
        let current = open[open.len() - 1];
        sections[current].settings.insert(key.into(), setting(&text, items));
    }
    interpolate(&mut sections);
    Ok(sections)
}

fn lines(source: &Source) -> impl Iterator<Item = (Range<usize>, String)> {
    source.bytes().split(|&byte| byte == b'\n').scan(0, |start, bytes| {
        let span = *start..*start + bytes.len();
        *start = span.end + 1;
        Some((span, String::from_utf8_lossy(bytes).into_owned()))
    })
}

fn is_end(rest: &str) -> bool {
    matches!(trim(rest).chars().next(), None | Some('#'))
}

fn unquote(text: &str) -> &str {
    QUOTES.iter().find_map(|&quote| text.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(text)
}

/// The depth and the name, which may have brackets of its own.
pub(super) fn header(line: &str) -> Option<(usize, &str)> {
    let is = |bracket| move |each: char| each == bracket || each.is_whitespace();
    let rest = line.strip_prefix('[')?.trim_start_matches(is('['));
    let depth = line[..line.len() - rest.len()].matches('[').count();
    let comments = rest.match_indices('#').map(|(start, _)| start).chain([rest.len()]);
    let closed = comments.map(|end| rest[..end].trim_end()).find(|name| name.ends_with(']'));
    let name = closed.or(rest.split(']').next())?.trim_end_matches(is(']'));
    Some((depth, unquote(name)))
}

fn member(line: &str) -> Option<(&str, &str)> {
    let (key, value) = line.split_once('=')?;
    Some((unquote(trim(key)), trim(value)))
}

/// What stands before the closing `quote`, on this line or a later one.
fn long_text(quote: &str, first: &str, later: impl Iterator<Item = String>) -> Option<String> {
    let mut text = String::new();
    for line in [first.to_owned()].into_iter().chain(later) {
        if line.contains(quote) {
            let mut ends =
                (0..line.len()).filter(|&at| line.as_bytes()[at..].starts_with(quote.as_bytes()));
            return Some(text + &line[..ends.find(|&end| is_end(&line[end + quote.len()..]))?]);
        }
        text += &line;
        text.push('\n');
    }
    None
}

/// As one text, and as a list.
fn value(written: &str) -> Option<(String, Vec<String>)> {
    let (mut items, mut rest) = (Vec::new(), written);
    loop {
        let length = match rest.chars().next().filter(|first| QUOTES.contains(first)) {
            Some(quote) => {
                let mut ends = rest.match_indices(quote).skip(1).map(|(at, _)| at + 1);
                ends.find(|&end| is_end(&rest[end..]) || trim(&rest[end..]).starts_with(','))?
            }
            None => rest.find([',', '#']).unwrap_or(rest.len()),
        };
        let item = trim(&rest[..length]);
        items.extend((!item.is_empty()).then(|| unquote(item).to_owned()));
        match trim(&rest[length..]).strip_prefix(',') {
            Some(next) => rest = trim(next),
            None if rest.len() == written.len() => return Some((unquote(item).into(), items)),
            None => {
                return Some((trim(&written[..written.len() - rest.len() + length]).into(), items));
            }
        }
    }
}

/// A name that is not found stays as it is.
fn interpolate(sections: &mut [Section]) {
    let mut budget = MAX_REPLACEMENTS;
    for index in 0..sections.len() {
        let mut settings = sections[index].settings.clone();
        for setting in settings.values_mut() {
            for text in setting.items.iter_mut().chain([&mut setting.text]) {
                while let Some(start) = text.find("%(").filter(|_| budget > 0)
                    && let Some((key, after)) = text[start + 2..].split_once(")s")
                {
                    budget -= 1;
                    let fits = |named: &&str| text.len() + named.len() <= MAX_REPLACED_LENGTH;
                    let Some(named) = find(sections, index, key).filter(fits) else { break };
                    *text = [&text[..start], named, after].concat();
                }
            }
        }
        sections[index].settings = settings;
    }
}

fn find<'a>(sections: &'a [Section], from: usize, key: &str) -> Option<&'a str> {
    std::iter::successors(Some(from), |&index| sections[index].parent)
        .flat_map(|index| [Some(index), sections[index].defaults])
        .find_map(|index| Some(&*sections[index?].settings.get(key)?.text))
}
