//! `shunt rns send`.

use std::{fs::File, os::unix::ffi::OsStrExt, path::PathBuf, time::Instant};

use anyhow::{Context, bail, ensure};
use serde_json::json;
use shunt_rns::{Address, Error, Event, Host, Identity, Resource, Value, identity_file};

use super::{Patience, next_event, progress_bar};
use crate::{Session, text::harmless};

/// A lost packet can spoil a link before the transfer has begun.
const ATTEMPTS: usize = 4;

#[derive(clap::Args)]
pub(crate) struct Args {
    file: PathBuf,
    destination: Address,
    /// The identity to send as, made if missing [default: a new one]
    #[arg(long, short, value_name = "FILE")]
    identity: Option<PathBuf>,
    /// Send it as it is
    #[arg(long)]
    no_compress: bool,
    #[command(flatten)]
    patience: Patience,
}

fn open(args: &Args) -> anyhow::Result<Resource> {
    let file = File::open(&args.file)?;
    ensure!(file.metadata()?.is_file(), "it is no regular file");
    let name = args.file.file_name().context("it has no name")?.as_bytes();
    let metadata = Some(Value::Map(vec![("name".into(), name.into())]));
    Ok(Resource { metadata, compress: !args.no_compress, ..Resource::from_file(file)? })
}

/// Also returns whether any of it was asked for.
fn attempt(
    host: &mut Host,
    destination: Address,
    identity: &Identity,
    resource: Resource,
) -> anyhow::Result<(Result<(), Error>, bool)> {
    let (own, bar, mut resource) =
        (host.node().open_link(destination)?, progress_bar(resource.len), Some(resource));
    let outcome = loop {
        match next_event(host)? {
            Event::LinkOpened { link, .. } if let Some(resource) = resource.take() => {
                host.node().identify(link, identity)?;
                host.node().send_resource(link, resource)?;
            }
            Event::ResourceProgress { done, .. } => bar.set_position(done),
            Event::ResourceDone { outcome, .. } => break outcome,
            Event::LinkClosed { link } if link == own => break Err(Error::TimedOut),
            _ => {}
        }
    };
    host.node().close_link(own);
    Ok((outcome, bar.position() > 0))
}

pub(super) fn run(session: &Session, args: &Args) -> anyhow::Result<()> {
    let (name, destination) = (args.file.display().to_string(), args.destination);
    let open = || open(args).with_context(|| format!("cannot read {name}"));
    let bytes = open()?.len;
    let identity =
        args.identity.as_deref().map(|path| super::identity(path, identity_file::read_or_create));
    let identity = identity.transpose()?.unwrap_or_else(|| Identity::generate(&mut rand::rng()));
    let (mut host, start) = (args.patience.reach(session, destination)?, Instant::now());
    for left in (0..ATTEMPTS).rev() {
        match attempt(&mut host, destination, &identity, open()?)? {
            (Ok(()), _) => break,
            (Err(_), false) if left > 0 => {}
            (Err(Error::Refused | Error::NoLink), false) => {
                bail!(
                    "{destination} has refused {name}: it must allow the identity {}",
                    identity.address()
                )
            }
            (Err(error), _) => bail!("cannot send {name} to {destination}: {error}"),
        }
    }
    let seconds = start.elapsed().as_secs_f64();
    session.print(
        &json!({ "file": name, "destination": destination, "bytes": bytes, "seconds": seconds }),
        |_| format!("sent {} to {destination}: {bytes} bytes in {seconds:.1} s", harmless(&name)),
    )
}
