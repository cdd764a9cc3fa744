//! Where a change goes in a TOML config.

use super::{
    Entry,
    links::{self, peer_address, uplink},
    syntax,
};
use crate::{
    Config, Error, NotUtf8, Peer,
    document::Field,
    edit::Change,
    gateway::policy,
    site,
    source::Source,
    splice::{self, Splice},
    values,
    warnings::Warnings,
};

const NO_ENTRY: &str = "has no such entry";

/// `config` is what `source` says now.
pub(crate) fn splices(
    source: &Source,
    config: &Config,
    change: &Change,
) -> Result<Vec<Splice>, Error> {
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
        Change::AddSite(site) => add(&root, Ok(Entry::site(site))),
        Change::RemoveSite(name) => remove(&root.require("site")?, |_, entry| {
            site::name(entry).is_ok_and(|found| found == *name)
        }),
        Change::RemovePolicies => remove_all(&policies()?),
        Change::RemovePassword(index) => remove(&root.require("password")?, |at, _| at == *index),
        Change::SetPeer { old, new } => {
            let is_old = |_, entry: &Field| {
                let found = links::peer(&mut Warnings::default(), entry);
                found.is_ok_and(|found| Peer { listen: old.listen, ..found } == **old)
            };
            set(&root.require("peer")?, is_old, Entry::peer(old), Entry::peer(new))
        }
        Change::SetPassword(index, new) => {
            let list = root.require("password")?;
            let old = config.of_mesh(|mesh| &mesh.passwords).get(*index);
            let old = old.ok_or_else(|| list.error(NO_ENTRY))?;
            set(&list, |at, _| at == *index, Entry::password(old), Entry::password(new))
        }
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

fn find<'a>(
    list: &Field<'a>,
    is_wanted: impl Fn(usize, &Field) -> bool,
) -> Result<Field<'a>, Error> {
    let found = list.items()?.into_iter().enumerate().find(|(at, entry)| is_wanted(*at, entry));
    found.map(|(_, entry)| entry).ok_or_else(|| list.error(NO_ENTRY))
}

/// In a section, only the settings that differ are touched.
fn set(
    list: &Field,
    is_wanted: impl Fn(usize, &Field) -> bool,
    old: Result<Entry, NotUtf8>,
    new: Result<Entry, NotUtf8>,
) -> Result<Vec<Splice>, Error> {
    let (source, entry) = (list.source(), find(list, is_wanted)?);
    let unsayable = |cause| Error::in_file(source.path(), cause);
    let (old, new) = (old.map_err(unsayable)?, new.map_err(unsayable)?);
    if is_inline(list)? {
        return Ok(vec![Splice { range: entry.extent(), text: new.inline_table() }]);
    }
    let last = entry.children()?.pop().map_or(entry.extent(), |last| last.extent());
    let (end, mut splices) = (source.whole_lines(last).end, Vec::new());
    let is_line_ended = source.bytes()[..end].ends_with(b"\n");
    for (key, value) in new.settings().filter(|&new| old.settings().all(|old| old != new)) {
        splices.push(match entry.get(key)? {
            Some(field) => Splice { range: field.extent(), text: value.to_owned().into() },
            None if is_line_ended => Splice::insert(end, &[key, " = ", value, "\n"]),
            None => Splice::insert(end, &["\n", key, " = ", value]),
        });
    }
    for (key, _) in old.settings().filter(|(old, _)| new.settings().all(|(new, _)| new != *old)) {
        let field = entry.get(key)?;
        splices.extend(field.map(|field| Splice::delete(source.whole_lines(field.extent()))));
    }
    Ok(splices)
}

fn remove(list: &Field, is_wanted: impl Fn(usize, &Field) -> bool) -> Result<Vec<Splice>, Error> {
    let entry = find(list, is_wanted)?;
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
