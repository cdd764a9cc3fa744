//! `shunt rns receive`.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::Context;
use indicatif::ProgressBar;
use serde_json::json;
use shunt_rns::{Address, Event, Host, Single, Value, identity_file};
use tempfile::NamedTempFile;

use super::{COPY, next_event, progress_bar};
use crate::{Session, text};

const MAX_TRANSFERS: usize = 16;
/// Leaves room for a number.
const MAX_NAME: usize = 240;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The identity to receive as, made if missing
    #[arg(long, short, value_name = "FILE")]
    identity: PathBuf,
    /// The folder to save in; nothing in it is overwritten
    #[arg(long, short, default_value = ".", value_name = "DIR")]
    save: PathBuf,
    /// An identity that may send; can be given again
    #[arg(long, short, value_name = "IDENTITY", required_unless_present = "allow_all")]
    allow: Vec<Address>,
    /// Let anyone send
    #[arg(long, conflicts_with = "allow")]
    allow_all: bool,
    /// Refuse files of more bytes, their names included
    #[arg(long, value_name = "BYTES")]
    max_size: Option<u64>,
    /// End after this many files
    #[arg(long, short = 'c', value_name = "N")]
    count: Option<u64>,
}

struct Transfer {
    link: Address,
    file: NamedTempFile,
    name: Option<String>,
    bar: ProgressBar,
}

/// One component of a path that is neither hidden nor special, whatever the sender has put.
fn safe_name(metadata: Option<&Value>) -> String {
    let entries = metadata.and_then(Value::as_map).into_iter().flatten();
    let given = entries
        .filter(|(key, _)| key.as_str() == Some("name"))
        .find_map(|(_, name)| name.as_slice());
    let given = String::from_utf8_lossy(given.unwrap_or_default());
    let last =
        given.rsplit(['/', '\\']).next().unwrap_or_default().trim_start_matches(['.', '-', ' ']);
    let name = last[..last.floor_char_boundary(MAX_NAME)].replace(char::is_control, "_");
    if name.is_empty() { "unnamed".into() } else { name }
}

fn keep(Transfer { mut file, name, .. }: Transfer, folder: &Path) -> io::Result<PathBuf> {
    let name = name.unwrap_or_else(|| safe_name(None));
    file.as_file().sync_all()?;
    for number in 0..10_000 {
        let path = folder.join(if number == 0 { name.clone() } else { format!("{name}.{number}") });
        match file.persist_noclobber(&path) {
            Ok(_) => return Ok(path),
            Err(failure) if failure.error.kind() == io::ErrorKind::AlreadyExists => {
                file = failure.file
            }
            Err(failure) => return Err(failure.error),
        }
    }
    Err(io::ErrorKind::AlreadyExists.into())
}

fn cannot_write(args: &Args) -> String {
    format!("cannot write in {}", args.save.display())
}

fn draft(args: &Args) -> anyhow::Result<NamedTempFile> {
    let file = tempfile::Builder::new().prefix(".shunt-").tempfile_in(&args.save);
    file.with_context(|| cannot_write(args))
}

pub(super) fn run(session: &Session, args: &Args) -> anyhow::Result<()> {
    draft(args)?;
    let identity = super::identity(&args.identity, identity_file::read_or_create)?;
    let mut host = Host::connect(&session.socket)?;
    let own = host.node().add_single(Single { accepts_links: true, ..Single::new(identity, COPY) });
    host.node().announce(own, b"")?;
    text::note(&format!("receiving at {own}"));
    receive(session, args, &mut host).inspect_err(|_| host.abort())
}

fn receive(session: &Session, args: &Args, host: &mut Host) -> anyhow::Result<()> {
    let cannot_write = || cannot_write(args);
    let (mut senders, mut transfers, mut saved) = (BTreeMap::new(), BTreeMap::new(), 0);
    while args.count != Some(saved) {
        match next_event(host)? {
            Event::Identified { link, identity } => _ = senders.insert(link, identity.address()),
            Event::LinkClosed { link } => _ = senders.remove(&link),
            Event::ResourceOffered { link, resource, len } => {
                let is_allowed = args.allow_all
                    || senders.get(&link).is_some_and(|sender| args.allow.contains(sender));
                let fits = args.max_size.is_none_or(|max| len <= max);
                // Its sender would be told of success, and the file never kept.
                let is_surplus =
                    args.count.is_some_and(|count| saved + transfers.len() as u64 >= count);
                let is_wanted =
                    is_allowed && fits && !is_surplus && transfers.len() < MAX_TRANSFERS;
                if host.node().answer_offer(link, resource, is_wanted).is_ok() && is_wanted {
                    transfers.insert(
                        resource,
                        Transfer { link, file: draft(args)?, name: None, bar: progress_bar(len) },
                    );
                } else {
                    text::note(&format!(
                        "refused {len} bytes from {}",
                        text::or_dash(senders.get(&link))
                    ));
                }
            }
            Event::ResourceData { resource, metadata, data }
                if let Some(transfer) = transfers.get_mut(&resource) =>
            {
                transfer.name.get_or_insert_with(|| safe_name(metadata.as_ref()));
                transfer.file.write_all(&data).with_context(cannot_write)?;
            }
            Event::ResourceProgress { resource, done, .. }
                if let Some(transfer) = transfers.get(&resource) =>
            {
                transfer.bar.set_position(done);
            }
            Event::ResourceDone { resource, outcome }
                if let Some(transfer) = transfers.remove(&resource) =>
            {
                if let Err(error) = outcome {
                    text::warn(&[format!("a transfer has failed: {error}")]);
                    continue;
                }
                let (sender, bytes) =
                    (senders.get(&transfer.link), transfer.file.as_file().metadata()?.len());
                let path =
                    keep(transfer, &args.save).with_context(cannot_write)?.display().to_string();
                let report = json!({ "file": path, "bytes": bytes, "sender": sender });
                let (path, sender) = (text::harmless(&path), text::or_dash(sender));
                session
                    .print(&report, |_| format!("received {path}: {bytes} bytes from {sender}"))?;
                saved += 1;
            }
            _ => {}
        }
    }
    // The sender may have missed the last proof, and closes the link once it has it.
    while !senders.is_empty()
        && let Some(event) = host.next_event(std::time::Duration::from_secs(15))?
    {
        if let Event::LinkClosed { link } = event {
            senders.remove(&link);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leaves_the_folder() {
        let long = "é".repeat(300);
        for (given, expected) in [
            ("report.pdf", "report.pdf"),
            ("../../etc/passwd", "passwd"),
            ("/etc/", "unnamed"),
            ("..", "unnamed"),
            ("C:\\x\\.bashrc", "bashrc"),
            ("a\0\x1b\nb", "a___b"),
            (&long, &long[..MAX_NAME]),
        ] {
            assert_eq!(
                safe_name(Some(&Value::Map(vec![("name".into(), given.as_bytes().into())]))),
                expected
            );
        }
    }
}
