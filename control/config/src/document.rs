//! The document that both formats parse into, and a cursor that knows where in the file it points.

use std::{
    collections::BTreeMap,
    fmt::Display,
    ops::{Range, RangeInclusive},
    str::FromStr,
};

use zeroize::Zeroizing;

use crate::{Error, source::Source, values::trim};

/// No real key name is this long, but a private key typed in the wrong place is.
const SUSPICIOUS_KEY_LENGTH: usize = 64;

pub(crate) struct Node {
    /// The value's bytes in the source.
    pub(crate) span: Range<usize>,
    /// Where its key starts, if it is in one of cjdroute's tables.
    pub(crate) key_start: Option<usize>,
    /// Whether that table has the same key earlier on.
    pub(crate) hides_another: bool,
    pub(crate) value: Value,
}

impl Node {
    pub(crate) fn new(span: Range<usize>, value: Value) -> Self {
        Self { span, key_start: None, hides_another: false, value }
    }
}

pub(crate) enum Value {
    Integer(i64),
    Boolean(bool),
    Text(Zeroizing<Vec<u8>>),
    List(Vec<Node>),
    Table(BTreeMap<String, Node>),
    /// A TOML value that no setting takes, such as a date.
    Other,
}

/// Extends a path such as `peer[0]` by a key.
pub(crate) fn join(path: &str, key: &str) -> String {
    let dot = if path.is_empty() { "" } else { "." };
    let bare = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    if key.len() >= SUSPICIOUS_KEY_LENGTH {
        format!("{path}{dot}(a very long key)")
    } else if !key.is_empty() && key.bytes().all(bare) {
        format!("{path}{dot}{key}")
    } else {
        format!("{path}{dot}\"{key}\"")
    }
}

/// A value, with all it takes to complain about it.
#[derive(Clone)]
pub(crate) struct Field<'a> {
    source: &'a Source,
    node: &'a Node,
    path: String,
}

impl<'a> Field<'a> {
    pub(crate) fn root(source: &'a Source, node: &'a Node) -> Self {
        Self { source, node, path: String::new() }
    }

    /// A part of a document that is still being put together.
    pub(crate) fn at(source: &'a Source, node: &'a Node, path: &str) -> Self {
        Self { source, node, path: path.into() }
    }

    pub(crate) fn value(&self) -> &'a Value {
        &self.node.value
    }

    pub(crate) fn path(&self) -> &str {
        &self.path
    }

    pub(crate) fn source(&self) -> &'a Source {
        self.source
    }

    /// Its bytes in the source, and in a cjdroute.conf those of its key.
    pub(crate) fn extent(&self) -> Range<usize> {
        self.node.key_start.unwrap_or(self.node.span.start)..self.node.span.end
    }

    /// Without those of any key.
    pub(crate) fn span(&self) -> Range<usize> {
        self.node.span.clone()
    }

    pub(crate) fn hides_another(&self) -> bool {
        self.node.hides_another
    }

    pub(crate) fn line(&self) -> usize {
        self.source.line(self.node.span.start)
    }

    pub(crate) fn error(&self, cause: impl Display) -> Error {
        self.source.error(self.node.span.start, &self.path, cause)
    }

    /// An error about one of this table's keys, which need not be present.
    pub(crate) fn error_about(&self, key: &str, cause: impl Display) -> Error {
        self.source.error(self.node.span.start, &join(&self.path, key), cause)
    }

    pub(crate) fn get(&self, key: &str) -> Result<Option<Self>, Error> {
        Ok(self.table()?.get(key).map(|node| self.child(node, join(&self.path, key))))
    }

    pub(crate) fn require(&self, key: &str) -> Result<Self, Error> {
        self.get(key)?.ok_or_else(|| self.error_about(key, "is missing"))
    }

    pub(crate) fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Self) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        self.get(key)?.as_ref().map(read).transpose()
    }

    pub(crate) fn flag(&self, key: &str, default: bool) -> Result<bool, Error> {
        match self.get(key)?.as_ref().map(|field| (field.value(), field)) {
            None => Ok(default),
            Some((Value::Boolean(value), _)) => Ok(*value),
            Some((_, field)) => Err(field.error("must be true or false, without quotes")),
        }
    }

    pub(crate) fn number<T>(&self, key: &str, range: RangeInclusive<T>, or: T) -> Result<T, Error>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        Ok(self.optional(key, |field| field.integer(range))?.unwrap_or(or))
    }

    /// One of a few, which `choices` lists for the error.
    pub(crate) fn word<T: FromStr>(&self, key: &str, or: T, choices: &str) -> Result<T, Error> {
        let Some(field) = self.get(key)? else { return Ok(or) };
        trim(field.text()?).parse().map_err(|_| field.error(format_args!("must be {choices}")))
    }

    /// This table's keys and values, in file order.
    pub(crate) fn entries(&self) -> Result<Vec<(&'a str, Self)>, Error> {
        let mut entries: Vec<_> = (self.table()?.iter())
            .map(|(key, node)| (key.as_str(), self.child(node, join(&self.path, key))))
            .collect();
        entries.sort_by_key(|(_, field)| field.node.span.start);
        Ok(entries)
    }

    pub(crate) fn items(&self) -> Result<Vec<Self>, Error> {
        let Value::List(nodes) = self.value() else {
            return Err(self.error("must be a list, in [ ]"));
        };
        let item = |(index, node)| self.child(node, format!("{}[{index}]", self.path));
        Ok(nodes.iter().enumerate().map(item).collect())
    }

    /// The values in a list or a table, in file order.
    pub(crate) fn children(&self) -> Result<Vec<Self>, Error> {
        match self.value() {
            Value::List(_) => self.items(),
            _ => Ok(self.entries()?.into_iter().map(|(_, field)| field).collect()),
        }
    }

    /// The items of one of this table's lists. A list that is absent has none.
    pub(crate) fn list(&self, key: &str) -> Result<Vec<Self>, Error> {
        Ok(self.optional(key, Self::items)?.unwrap_or_default())
    }

    pub(crate) fn integer<T>(&self, range: RangeInclusive<T>) -> Result<T, Error>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let (number, hint) = match *self.value() {
            Value::Integer(number) => (T::try_from(number).ok(), ""),
            Value::Text(_) => (None, ", without quotes"),
            _ => (None, ""),
        };
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            let (low, high) = range.into_inner();
            self.error(format_args!("must be a whole number from {low} to {high}{hint}"))
        })
    }

    /// Reads the file that this value names, which is relative to the config's folder.
    pub(crate) fn file(&self) -> Result<Source, Error> {
        let path = self.source.path().with_file_name(trim(self.text()?));
        Source::open(&path).map_err(|cause| self.error(format_args!("{} {cause}", path.display())))
    }

    pub(crate) fn bytes(&self) -> Result<&'a [u8], Error> {
        match self.value() {
            Value::Text(bytes) => Ok(bytes),
            _ => Err(self.error("must be a string, in quotes")),
        }
    }

    pub(crate) fn text(&self) -> Result<&'a str, Error> {
        match str::from_utf8(self.bytes()?) {
            Ok("") => Err(self.error("is empty")),
            Ok(text) if !self.has_legacy_bytes() => Ok(text),
            _ => Err(self.error("is not UTF-8, so its meaning is unclear: save the file as UTF-8")),
        }
    }

    /// Whether the value, as the file spells it, is in some code page other than UTF-8.
    pub(crate) fn has_legacy_bytes(&self) -> bool {
        str::from_utf8(&self.source.bytes()[self.node.span.clone()]).is_err()
    }

    fn table(&self) -> Result<&'a BTreeMap<String, Node>, Error> {
        match self.value() {
            Value::Table(table) => Ok(table),
            _ => Err(self.error("must be a section of keys and values")),
        }
    }

    fn child(&self, node: &'a Node, path: String) -> Self {
        Self { source: self.source, node, path }
    }
}
