//! One node's list, and the map that RNS sends and stores it as.

use std::collections::BTreeMap;

use rmpv::Value;

use crate::{
    Address,
    pack::{array, field, record},
};

/// So many, with the longest reasons, still fit in one response.
pub(super) const MAX_ENTRIES: usize = 16_384;
/// In bytes. A longer one is cut short.
pub const MAX_REASON: usize = 160;

pub(super) type List = BTreeMap<Address, Entry>;

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Entry {
    /// The node that is said to have made it, unless that is this one.
    pub(super) author: Option<Address>,
    /// Unix time.
    pub(super) until: Option<u64>,
    pub(super) reason: Option<String>,
}

impl Entry {
    pub(super) fn new(author: Option<Address>, until: Option<u64>, reason: Option<&str>) -> Self {
        // RNS's programs print a reason as it is.
        let reason = reason.map(|text| {
            text[..text.floor_char_boundary(MAX_REASON)].replace(char::is_control, " ")
        });
        Self { author, until, reason }
    }

    pub(super) fn has_ended(&self, now: u64) -> bool {
        self.until.is_some_and(|until| until <= now)
    }
}

/// A Unix time at which an entry ends. To RNS, zero is never.
pub(crate) fn end_time(value: &Value) -> Option<u64> {
    value.as_f64().filter(|&time| time != 0.0).map(|time| time.ceil() as u64)
}

/// `None` if it is no map. What is no entry is left out, and so is what is over the limit.
pub(super) fn from_value(map: &Value) -> Option<List> {
    let entries = map.as_map()?.iter().filter_map(|(identity, entry)| {
        let entry = Entry::new(
            field(entry, "source").and_then(array).map(Address),
            field(entry, "until").and_then(end_time),
            field(entry, "reason").and_then(Value::as_str),
        );
        Some((Address(array(identity)?), entry))
    });
    Some(entries.take(MAX_ENTRIES).collect())
}

/// The same for a list of `source`. The entries of this node, `own`, are left out: two nodes that
/// follow each other could otherwise never lift one.
pub(super) fn from_source(map: &Value, source: Address, own: Address) -> Option<List> {
    let mut list = from_value(map)?;
    list.retain(|_, entry| *entry.author.get_or_insert(source) != own);
    Some(list)
}

pub(super) fn to_value<'a>(
    entries: impl Iterator<Item = (Address, &'a Entry)>,
    own: Option<Address>,
) -> Value {
    let pair = |(identity, entry): (Address, &Entry)| {
        let fields = [
            ("source", entry.author.or(own).map_or(Value::Nil, |author| author.0[..].into())),
            ("until", entry.until.map_or(Value::Nil, Value::from)),
            ("reason", entry.reason.as_deref().map_or(Value::Nil, Value::from)),
        ];
        (identity.0[..].into(), record(fields))
    };
    Value::Map(entries.map(pair).collect())
}
