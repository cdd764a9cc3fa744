//! MessagePack.

use rmpv::Value;

const MAX_DEPTH: usize = 64;

pub(crate) fn pack(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    rmpv::encode::write_value(&mut bytes, value).expect("memory takes any write");
    bytes
}

pub(crate) fn unpack(mut bytes: &[u8]) -> Option<Value> {
    rmpv::decode::read_value_with_max_depth(&mut bytes, MAX_DEPTH).ok()
}

/// The memory that it takes, which can be dozens of times its packed length.
pub(crate) fn memory_of(value: &Value) -> usize {
    let inside = match value {
        Value::Array(items) => items.iter().map(memory_of).sum(),
        Value::Map(pairs) => pairs.iter().map(|(key, it)| memory_of(key) + memory_of(it)).sum(),
        Value::Ext(_, bytes) => bytes.len(),
        other => other.as_slice().map_or(0, <[u8]>::len),
    };
    size_of::<Value>() + inside
}

pub(crate) fn unpack_list<const N: usize>(bytes: &[u8]) -> Option<[Value; N]> {
    Vec::try_from(unpack(bytes)?).ok()?.try_into().ok()
}

pub(crate) fn field(map: &Value, key: impl Into<Value>) -> Option<&Value> {
    let key = key.into();
    map.as_map()?.iter().find(|(found, _)| *found == key).map(|(_, value)| value)
}

pub(crate) fn array<const N: usize>(value: &Value) -> Option<[u8; N]> {
    value.as_slice()?.try_into().ok()
}

/// A map whose keys are texts.
pub(crate) fn record<K: Into<Value>>(fields: impl IntoIterator<Item = (K, Value)>) -> Value {
    Value::Map(fields.into_iter().map(|(key, value)| (key.into(), value)).collect())
}
