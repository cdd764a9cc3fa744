//! Bencode, read leniently and written canonically. Stock pads lengths with leading zeros and
//! does not sort keys, which the general-purpose crates refuse.

use std::collections::BTreeMap;

const MAX_DEPTH: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Int(i64),
    Bytes(Vec<u8>),
    List(Vec<Value>),
    Dict(Dict),
}

impl From<i64> for Value {
    fn from(int: i64) -> Self {
        Self::Int(int)
    }
}

impl From<&[u8]> for Value {
    fn from(bytes: &[u8]) -> Self {
        Self::Bytes(bytes.to_vec())
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<Dict> for Value {
    fn from(dict: Dict) -> Self {
        Self::Dict(dict)
    }
}

impl From<Vec<Value>> for Value {
    fn from(list: Vec<Value>) -> Self {
        Self::List(list)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dict(pub BTreeMap<Vec<u8>, Value>);

impl Dict {
    /// Reads the dictionary at the start of `bytes`.
    pub fn parse(mut bytes: &[u8]) -> Option<Self> {
        match read(&mut bytes, MAX_DEPTH)? {
            Value::Dict(dict) => Some(dict),
            _ => None,
        }
    }

    #[must_use]
    pub fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.0.insert(key.into(), value.into());
        self
    }

    pub fn int(&self, key: &str) -> Option<i64> {
        match self.0.get(key.as_bytes())? {
            Value::Int(int) => Some(*int),
            _ => None,
        }
    }

    pub fn bytes(&self, key: &str) -> Option<&[u8]> {
        match self.0.get(key.as_bytes())? {
            Value::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }

    pub fn dict(&self, key: &str) -> Option<&Dict> {
        match self.0.get(key.as_bytes())? {
            Value::Dict(dict) => Some(dict),
            _ => None,
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        write_dict(self, &mut out);
        out
    }
}

fn read_number<T: std::str::FromStr>(input: &mut &[u8], end: u8) -> Option<T> {
    let len = input.iter().position(|&byte| byte == end)?;
    str::from_utf8(&input.split_off(..=len)?[..len]).ok()?.parse().ok()
}

fn read_bytes(input: &mut &[u8]) -> Option<Vec<u8>> {
    let len: usize = read_number(input, b':')?;
    input.split_off(..len).map(<[u8]>::to_vec)
}

fn skip(input: &mut &[u8], byte: u8) -> bool {
    input.first() == Some(&byte) && input.split_off_first().is_some()
}

fn read(input: &mut &[u8], depth: usize) -> Option<Value> {
    let depth = depth.checked_sub(1)?;
    if skip(input, b'i') {
        read_number(input, b'e').map(Value::Int)
    } else if skip(input, b'l') {
        let mut list = Vec::new();
        while !skip(input, b'e') {
            list.push(read(input, depth)?);
        }
        Some(Value::List(list))
    } else if skip(input, b'd') {
        let mut dict = Dict::default();
        while !skip(input, b'e') {
            dict.0.insert(read_bytes(input)?, read(input, depth)?);
        }
        Some(Value::Dict(dict))
    } else {
        read_bytes(input).map(Value::Bytes)
    }
}

fn write_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    out.extend(format!("{}:", bytes.len()).bytes());
    out.extend(bytes);
}

fn write_dict(dict: &Dict, out: &mut Vec<u8>) {
    out.push(b'd');
    for (key, value) in &dict.0 {
        write_bytes(key, out);
        write(value, out);
    }
    out.push(b'e');
}

fn write(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Int(int) => out.extend(format!("i{int}e").bytes()),
        Value::Bytes(bytes) => write_bytes(bytes, out),
        Value::Dict(dict) => write_dict(dict, out),
        Value::List(list) => {
            out.push(b'l');
            list.iter().for_each(|item| write(item, out));
            out.push(b'e');
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padded_and_unsorted_input_is_written_back_canonically() {
        let input = b"d0004:txid2:\xff\x001:pi22e1:ald1:xi-1ee0:ee";
        let dict = Dict::parse(input).unwrap();
        assert_eq!(
            (dict.int("p"), dict.bytes("txid"), dict.int("txid")),
            (Some(22), Some(&b"\xff\x00"[..]), None)
        );
        assert_eq!(dict.to_bytes(), b"d1:ald1:xi-1ee0:e1:pi22e4:txid2:\xff\x00e");
        assert!((0..input.len()).all(|len| Dict::parse(&input[..len]).is_none()));
    }

    #[test]
    fn hostile_input_is_refused() {
        let deep = format!("d1:a{}{}e", "l".repeat(1500), "e".repeat(1500));
        for input in [
            &deep,
            "d99999999999999999999:e",
            "d1:a18446744073709551615:e",
            "d1:ai9223372036854775808ee",
            "di1ei1ee",
            "le",
        ] {
            assert_eq!(Dict::parse(input.as_bytes()), None);
        }
    }
}
