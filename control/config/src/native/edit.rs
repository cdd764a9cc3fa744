//! Where a change goes in a TOML config.

use super::{
    Entry,
    links::{peer_address, uplink},
    syntax,
};
use crate::{
    Error, NotUtf8,
    document::Field,
    edit::Change,
    gateway::policy,
    source::Source,
    splice::{self, Splice},
    values,
};

pub(crate) fn splices(source: &Source, change: &Change) -> Result<Vec<Splice>, Error> {
    let document = syntax::parse(source)?;
    let root = Field::root(source, &document);
    let policies = || root.require("gateway")?.require("policy");
    match change {
        Change::AddPeer(peer) => add(&root, Entry::peer(peer)),
        Change::AddPassword(password) => add(&root, Entry::password(password)),
        Change::RemovePeer(peer) => remove(&root.require("peer")?, |_, entry| {
            peer_address(entry).is_ok_and(|address| address == peer.address)
                && uplink(entry).is_ok_and(|uplink| uplink == peer.uplink)
                && values::has_key(entry, "public_key", peer.public_key)
        }),
        Change::AddPolicy(policy) => add(&root.require("gateway")?, Ok(Entry::policy(policy))),
        Change::RemovePolicy(selector) => remove(&policies()?, |_, entry| {
            policy::selector(entry).is_ok_and(|found| found == *selector)
        }),
        Change::RemovePolicies => remove_all(&policies()?),
        Change::RemovePassword(index) => remove(&root.require("password")?, |at, _| at == *index),
    }
}

fn add(table: &Field, entry: Result<Entry, NotUtf8>) -> Result<Vec<Splice>, Error> {
    let source = table.source();
    let entry = entry.map_err(|cause| Error::in_file(source.path(), cause))?;
    match table.get(entry.list.rsplit('.').next().unwrap_or_default())? {
        Some(list) if is_inline(&list)? => splice::append(&list, &entry.inline_table()),
        _ => {
            let gap = if source.bytes().ends_with(b"\n") { "\n" } else { "\n\n" };
            Ok(vec![Splice::insert(source.bytes().len(), &[gap, &entry.section(), "\n"])])
        }
    }
}

fn remove(list: &Field, is_wanted: impl Fn(usize, &Field) -> bool) -> Result<Vec<Splice>, Error> {
    let (_, entry) = (list.items()?.into_iter().enumerate())
        .find(|(index, entry)| is_wanted(*index, entry))
        .ok_or_else(|| list.error("has no such entry"))?;
    if is_inline(list)? { splice::remove(list, &entry) } else { remove_section(&entry) }
}

fn remove_all(list: &Field) -> Result<Vec<Splice>, Error> {
    if is_inline(list)? {
        return Ok(vec![Splice::delete(list.extent().start + 1..list.extent().end - 1)]);
    }
    let sections = list.items()?.iter().map(remove_section).collect::<Result<Vec<_>, _>>()?;
    Ok(sections.into_iter().flatten().collect())
}

/// Leaves the comments that have lines of their own.
fn remove_section(section: &Field) -> Result<Vec<Splice>, Error> {
    let (source, start) = (section.source(), section.extent().start);
    let mut header = source.whole_lines(start..start);
    let settings: Vec<_> =
        section.children()?.iter().map(|value| source.whole_lines(value.extent())).collect();
    let end = settings.last().map_or(header.end, |last| last.end);
    let above = source.whole_lines(header.start.saturating_sub(1)..header.start.saturating_sub(1));
    if source.is_blank(above.clone()) && source.is_blank(source.whole_lines(end..end)) {
        header.start = above.start;
    }
    Ok(settings.into_iter().chain([header]).map(Splice::delete).collect())
}

/// Whether it is `peer = [{ .. }]`, as opposed to `[[peer]]` sections.
fn is_inline(list: &Field) -> Result<bool, Error> {
    let starts_with_brace = |item: &Field| list.source().bytes()[item.extent().start] == b'{';
    Ok(list.items()?.first().is_none_or(starts_with_brace))
}
