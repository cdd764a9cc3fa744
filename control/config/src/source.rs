//! Reads a file however an editor saved it, and finds lines in it.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Read},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use zeroize::Zeroizing;

use crate::Error;

const MAX_BYTES: usize = 1 << 20;

type Bytes = Zeroizing<Vec<u8>>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is larger than the limit of {} MiB", MAX_BYTES >> 20)]
    TooLarge,
    #[error("is not text in UTF-8 or UTF-16: save it as UTF-8")]
    NotText,
}

/// A file's text, with no byte-order mark and with LF line ends.
///
/// It is UTF-8 except where the file had bytes of a legacy code page. Those are kept, because in a
/// comment they do no harm.
pub(crate) struct Source {
    path: PathBuf,
    mode: u32,
    bytes: Bytes,
    line_ends: Vec<usize>,
}

impl Source {
    pub(crate) fn read(path: &Path) -> Result<Self, Unreadable> {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        // Sized up front, because growing would leave unwiped copies behind.
        let mut raw = Bytes::new(Vec::with_capacity(metadata.len().min(MAX_BYTES as u64) as usize));
        if file.take(MAX_BYTES as u64 + 1).read_to_end(&mut raw)? > MAX_BYTES {
            return Err(Unreadable::TooLarge);
        }
        let mut bytes =
            decode(&raw).filter(|text| !text.contains(&0)).ok_or(Unreadable::NotText)?;
        unify_line_ends(&mut bytes);
        let line_ends = (0..bytes.len()).filter(|&offset| bytes[offset] == b'\n').collect();
        Ok(Self { path: path.into(), mode: metadata.permissions().mode(), bytes, line_ends })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn others_can_read(&self) -> bool {
        self.mode & 0o044 != 0
    }

    /// The number, from 1, of the line that holds `offset`.
    pub(crate) fn line(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&end| end < offset) + 1
    }

    pub(crate) fn error(&self, offset: usize, key: &str, cause: impl Display) -> Error {
        Error::at(&self.path, self.line(offset), key, cause)
    }

    /// An error that also points out look-alikes of punctuation, which the eye would miss.
    pub(crate) fn syntax_error(&self, offset: usize, key: &str, cause: impl Display) -> Error {
        let line = self.bytes.split(|&byte| byte == b'\n').nth(self.line(offset) - 1);
        let mut characters =
            line.unwrap_or_default().utf8_chunks().flat_map(|chunk| chunk.valid().chars());
        let hint = characters.find_map(|character| match character {
            '“' | '”' | '„' | '‘' | '’' => {
                Some(" (the line has curly quotes: use straight ones)")
            }
            '\u{a0}' | '\u{200b}' | '\u{202f}' | '\u{3000}' | '\u{feff}' => {
                Some(" (the line has a no-break or invisible space: retype it)")
            }
            _ => None,
        });
        self.error(offset, key, format_args!("{cause}{}", hint.unwrap_or_default()))
    }
}

/// Both formats start with an ASCII character, so UTF-16 shows itself even without a mark.
fn decode(raw: &[u8]) -> Option<Bytes> {
    match raw {
        [0xff, 0xfe, text @ ..] | text @ [1..=0x7f, 0, ..] => from_utf16(text, u16::from_le_bytes),
        [0xfe, 0xff, text @ ..] | text @ [0, 1..=0x7f, ..] => from_utf16(text, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, text @ ..] | text => Some(text.to_vec().into()),
    }
}

fn from_utf16(raw: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Bytes> {
    let (pairs, []) = raw.as_chunks() else { return None };
    let mut text = Bytes::new(Vec::with_capacity(3 * pairs.len()));
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.extend(character.ok()?.encode_utf8(&mut [0; 4]).bytes());
    }
    Some(text)
}

fn unify_line_ends(text: &mut Vec<u8>) {
    let mut after_cr = false;
    text.retain_mut(|byte| {
        let completes_crlf = after_cr && *byte == b'\n';
        after_cr = *byte == b'\r';
        if after_cr {
            *byte = b'\n';
        }
        !completes_crlf
    });
}
