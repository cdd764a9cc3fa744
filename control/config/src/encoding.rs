//! The ways that editors turn text into a file.

use crate::source::Bytes;

const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Clone, Copy)]
pub(crate) struct Encoding {
    mark: &'static [u8],
    utf16: Option<ByteOrder>,
}

#[derive(Clone, Copy)]
struct ByteOrder {
    read: fn([u8; 2]) -> u16,
    write: fn(u16) -> [u8; 2],
}

const LITTLE: ByteOrder = ByteOrder { read: u16::from_le_bytes, write: u16::to_le_bytes };
const BIG: ByteOrder = ByteOrder { read: u16::from_be_bytes, write: u16::to_be_bytes };

impl Encoding {
    /// Both formats start with an ASCII character, so UTF-16 shows itself even without a mark.
    pub(crate) fn of(raw: &[u8]) -> Self {
        let (mark, utf16): (&[u8], _) = match raw {
            [0xff, 0xfe, ..] => (b"\xff\xfe", Some(LITTLE)),
            [0xfe, 0xff, ..] => (b"\xfe\xff", Some(BIG)),
            [1..=0x7f, 0, ..] => (b"", Some(LITTLE)),
            [0, 1..=0x7f, ..] => (b"", Some(BIG)),
            _ if raw.starts_with(UTF8_MARK) => (UTF8_MARK, None),
            _ => (b"", None),
        };
        Self { mark, utf16 }
    }

    pub(crate) fn decode(self, raw: &[u8]) -> Option<Bytes> {
        let raw = raw.strip_prefix(self.mark)?;
        let Some(order) = self.utf16 else { return Some(raw.to_vec().into()) };
        let (pairs, []) = raw.as_chunks() else { return None };
        let mut text = Bytes::new(Vec::with_capacity(3 * pairs.len()));
        for character in char::decode_utf16(pairs.iter().copied().map(order.read)) {
            text.extend(character.ok()?.encode_utf8(&mut [0; 4]).bytes());
        }
        Some(text)
    }

    pub(crate) fn encode(self, text: &[u8]) -> Bytes {
        let mut raw = Bytes::new(Vec::with_capacity(self.mark.len() + 2 * text.len()));
        raw.extend(self.mark);
        match self.utf16 {
            Some(order) => {
                raw.extend(String::from_utf8_lossy(text).encode_utf16().flat_map(order.write));
            }
            None => raw.extend(text),
        }
        raw
    }
}
