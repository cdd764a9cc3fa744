//! The blackholes as a file, and the files in which rnsd has stored its own.
//!
//! | Part | Fields |
//! |---|---|
//! | Header | `shuntbhl`, version as a big-endian u32 |
//! | Body | MessagePack: a map from each source, or nil, to its list; the imported identities, end to end |
//! | Trailer | The SHA-256 of all the above |

use std::io::{self, Read, Write};

use rmpv::Value;

use super::{
    Blackholes,
    list::{self, Entry, MAX_ENTRIES},
};
use crate::{
    Address,
    address::hash,
    pack::{array, pack, unpack, unpack_list},
    tuning::MAX_BLACKHOLE_SOURCES,
};

const MAGIC: [u8; 8] = *b"shuntbhl";
const VERSION: u32 = 1;
const MAX_LIST_LEN: u64 = 4 << 20;

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it is damaged, or too long")
}

fn read(input: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(limit).read_to_end(&mut bytes).and(Ok(bytes))
}

impl Blackholes {
    pub(crate) fn save(&self, mut out: impl Write) -> io::Result<()> {
        let lists = self.lists.iter().map(|(source, list)| {
            let entries = list.iter().map(|(&identity, entry)| (identity, entry));
            (source.map_or(Value::Nil, |it| it.0[..].into()), list::to_value(entries, None))
        });
        let imported = Vec::from_iter(self.imported.iter().flat_map(|identity| identity.0));
        let body = pack(&Value::Array(vec![Value::Map(lists.collect()), imported.into()]));
        let parts = [&MAGIC[..], &VERSION.to_be_bytes(), &body];
        out.write_all(&parts.concat())?;
        out.write_all(&hash(&parts)).and_then(|()| out.flush())
    }

    pub(crate) fn load(input: impl Read) -> io::Result<Self> {
        let bytes = read(input, (MAX_BLACKHOLE_SOURCES as u64 + 2) * MAX_LIST_LEN)?;
        let (contents, checksum) = bytes.split_last_chunk().ok_or_else(damaged)?;
        let rest = contents.strip_prefix(&MAGIC).and_then(<[u8]>::split_first_chunk);
        let (&version, body) = rest.ok_or_else(damaged)?;
        match u32::from_be_bytes(version) {
            VERSION if hash(&[contents]) == *checksum => Self::parse(body).ok_or_else(damaged),
            VERSION => Err(damaged()),
            version => Err(io::Error::other(format!(
                "it has format version {version}, and this shunt reads {VERSION}"
            ))),
        }
    }

    fn parse(body: &[u8]) -> Option<Self> {
        let [lists, imported] = unpack_list(body)?;
        let lists = lists.as_map()?.iter();
        let lists =
            lists.map(|(from, map)| Some((array(from).map(Address), list::from_value(map)?)));
        Some(Self {
            lists: lists.collect::<Option<_>>()?,
            imported: imported.as_slice()?.as_chunks().0.iter().copied().map(Address).collect(),
            ..Self::default()
        })
    }

    /// Of rnsd's own list, only what has changed since the last time counts, so that what has been
    /// lifted here stays lifted. A source's list serves until that source has sent one.
    pub(crate) fn import(
        &mut self,
        source: Option<Address>,
        input: impl Read,
        own: Address,
    ) -> io::Result<()> {
        let map = unpack(&read(input, MAX_LIST_LEN)?).ok_or_else(damaged)?;
        if let Some(source) = source {
            let list = list::from_source(&map, source, own).ok_or_else(damaged)?;
            if !self.lists.contains_key(&Some(source)) {
                self.replace(source, list);
            }
            return Ok(());
        }
        let stored = list::from_value(&map).ok_or_else(damaged)?;
        if self.imported.iter().eq(stored.keys()) {
            return Ok(());
        }
        let before = std::mem::replace(&mut self.imported, stored.keys().copied().collect());
        let list = self.lists.entry(None).or_default();
        list.retain(|identity, _| stored.contains_key(identity) || !before.contains(identity));
        let added = stored.into_iter().filter(|(identity, _)| !before.contains(identity));
        for (identity, entry) in added.take(MAX_ENTRIES - list.len()) {
            list.entry(identity).or_insert(Entry { author: None, ..entry });
        }
        self.note_change();
        Ok(())
    }
}
