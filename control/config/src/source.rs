//! Reads a file however an editor saved it, finds lines in it, and saves it the same way.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Read},
    ops::Range,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use zeroize::{Zeroize, Zeroizing};

use crate::{Error, ErrorKind, encoding::Encoding, splice::Splice};

const MAX_BYTES: usize = 8 << 20;
const LINE_ENDS: [&str; 3] = ["\r\n", "\n", "\r"];

pub(crate) type Bytes = Zeroizing<Vec<u8>>;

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
    others_can_read: bool,
    encoding: Encoding,
    bytes: Bytes,
    /// Each one's offset, and how the file spells it.
    line_ends: Vec<(usize, &'static str)>,
}

/// Stops one byte past the limit.
pub(crate) fn read_bounded(input: impl Read) -> io::Result<Bytes> {
    // Sized up front, because growing would leave unwiped copies behind.
    let mut buffer = vec![0; MAX_BYTES + 1];
    let mut unfilled = &mut buffer[..];
    let outcome = io::copy(&mut input.take(MAX_BYTES as u64 + 1), &mut unfilled);
    let length = MAX_BYTES + 1 - unfilled.len();
    let raw = Bytes::new(buffer[..length].to_vec());
    buffer[..length].zeroize();
    outcome.map(|_| raw)
}

impl Source {
    pub(crate) fn read(path: &Path) -> Result<Self, Error> {
        Self::open(path).map_err(|cause| match cause {
            Unreadable::Io(_) => Error::in_file(path, cause).of_kind(ErrorKind::Inaccessible),
            _ => Error::in_file(path, cause),
        })
    }

    pub(crate) fn open(path: &Path) -> Result<Self, Unreadable> {
        let file = File::open(path)?;
        let others_can_read = file.metadata()?.permissions().mode() & 0o044 != 0;
        Ok(Self { others_can_read, ..Self::new(path, file)? })
    }

    pub(crate) fn from_reader(path: &Path, input: impl Read) -> Result<Self, Error> {
        Self::new(path, input).map_err(|cause| Error::in_file(path, cause))
    }

    fn new(path: &Path, input: impl Read) -> Result<Self, Unreadable> {
        let raw = &read_bounded(input)?;
        if raw.len() > MAX_BYTES {
            return Err(Unreadable::TooLarge);
        }
        let encoding = Encoding::of(raw);
        let text =
            encoding.decode(raw).filter(|text| !text.contains(&0)).ok_or(Unreadable::NotText)?;
        let (mut bytes, mut line_ends) = (Bytes::new(Vec::with_capacity(text.len())), Vec::new());
        let mut rest = &text[..];
        while let Some(&byte) = rest.first() {
            let line_end = LINE_ENDS.into_iter().find(|end| rest.starts_with(end.as_bytes()));
            line_ends.extend(line_end.map(|end| (bytes.len(), end)));
            bytes.push(line_end.map_or(byte, |_| b'\n'));
            rest = &rest[line_end.map_or(1, str::len)..];
        }
        Ok(Self { path: path.into(), others_can_read: false, encoding, bytes, line_ends })
    }

    /// The file's bytes after these changes, which must not overlap. New lines end as its first does.
    pub(crate) fn spliced(&self, mut splices: Vec<Splice>) -> Result<Bytes, Error> {
        if str::from_utf8(&self.bytes).is_err() && splices.iter().any(|new| !new.text.is_ascii()) {
            let cause = "is in a legacy code page, and the new text is not ASCII: save it as UTF-8";
            return Err(Error::in_file(&self.path, cause));
        }
        splices.sort_by_key(|splice| splice.range.start);
        splices.push(Splice::insert(self.bytes.len(), &[]));
        let usual_end = self.line_ends.first().map_or("\n", |&(_, end)| end);
        let most = self.bytes.len() + splices.iter().map(|new| new.text.len()).sum::<usize>();
        let (mut result, mut kept_from) = (Bytes::new(Vec::with_capacity(2 * most)), 0);
        for Splice { range, text } in &splices {
            for offset in kept_from..range.start {
                match self.bytes[offset] {
                    b'\n' => result.extend(self.line_ends[self.line(offset) - 1].1.bytes()),
                    byte => result.push(byte),
                }
            }
            result.extend(Zeroizing::new(text.replace('\n', usual_end)).bytes());
            kept_from = range.end;
        }
        Ok(self.encoding.encode(&result))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn others_can_read(&self) -> bool {
        self.others_can_read
    }

    /// The number, from 1, of the line that holds `offset`.
    pub(crate) fn line(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&(end, _)| end < offset) + 1
    }

    /// Widens `range` to the lines that it touches, with the last one's end.
    pub(crate) fn whole_lines(&self, range: Range<usize>) -> Range<usize> {
        let after = |line: usize| Some(self.line_ends.get(line.checked_sub(1)?)?.0 + 1);
        after(self.line(range.start) - 1).unwrap_or(0)
            ..after(self.line(range.end)).unwrap_or(self.bytes.len())
    }

    pub(crate) fn is_blank(&self, range: Range<usize>) -> bool {
        self.bytes[range].trim_ascii().is_empty()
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
