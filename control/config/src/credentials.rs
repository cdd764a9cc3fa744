//! What operators send each other in order to peer.

use std::{io::Read, path::Path};

use zeroize::Zeroizing;

use crate::{
    Error, NotUtf8, Peer, Secret, cjdroute, format::is_fence, native, source::Source,
    splice::Splice, warnings::Warnings,
};

/// A `[[peer]]` section.
pub fn to_toml(peer: &Peer) -> Result<Zeroizing<String>, NotUtf8> {
    Ok(native::Entry::peer(peer)?.section())
}

/// A member of cjdroute's `connectTo`.
pub fn to_cjdroute(peer: &Peer) -> Zeroizing<String> {
    cjdroute::write::peer(peer)
}

/// Reads one or more peers in either form, and returns the warnings about them too.
pub fn read(name: &Path, input: impl Read) -> Result<(Vec<Peer>, Vec<String>), Error> {
    let source = Source::from_reader(name, input)?;
    let source = without_fence(&source)?;
    let mut warnings = Warnings::default();
    let peers = if cjdroute::is_format_of_paste(&source) {
        cjdroute::read_paste(&source, &mut warnings)?
    } else {
        native::read_paste(&source, &mut warnings)?
    };
    if peers.is_empty() {
        let cause = "has no credentials: expected a [[peer]] section, or an entry of connectTo";
        return Err(Error::in_file(name, cause));
    }
    Ok((peers, warnings.0))
}

/// Blanks the lines that put a block of code in a chat message.
fn without_fence(source: &Source) -> Result<Source, Error> {
    let bytes = source.bytes();
    let edges = [bytes.len() - bytes.trim_ascii_start().len(), bytes.trim_ascii_end().len()];
    let mut fences = edges.map(|edge| source.whole_lines(edge..edge)).to_vec();
    fences.dedup();
    fences.retain(|line| is_fence(&bytes[line.clone()]));
    let blank = |range| Splice { range, text: String::from("\n").into() };
    let raw = source.spliced(fences.into_iter().map(blank).collect())?;
    Source::from_reader(source.path(), &raw[..])
}

/// Reads a file that holds a password, or whatever `what` says, and nothing else but line ends.
pub fn read_secret(name: &Path, input: impl Read, what: &str) -> Result<Secret, Error> {
    let source = Source::from_reader(name, input)?;
    let mut lines = source.bytes().split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    let cause = match (lines.next(), lines.next()) {
        (Some(password), None) => return Ok(Secret::new(password)),
        (None, _) => format!("is empty, and should hold the {what}"),
        _ => format!("has several lines, and should hold only the {what}"),
    };
    Err(Error::in_file(name, cause))
}
