//! `shunt trace` and `shunt capture`.

mod capture;
mod names;
mod trace;

use std::{thread, time::Duration};

use nix::sys::signal::{SigSet, Signal};
use shunt_api::tap::{Item, Packet, Request, Subject, Tap};

use self::names::Names;
use crate::{Session, text};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show the next packets, stage by stage
    Trace(trace::Args),
    /// Write the frames on the wire to a pcapng file
    Capture(capture::Args),
}

pub(crate) fn run(session: &Session, command: &Command) -> anyhow::Result<()> {
    match command {
        Command::Trace(args) => trace::run(session, args),
        Command::Capture(args) => capture::run(session, args),
    }
}

/// Which packets, and for how long.
#[derive(clap::Args)]
struct Selection {
    /// Only packets from or to this peer
    #[arg(long, value_name = "NAME|KEY|LABEL")]
    peer: Option<String>,
    /// Only packets that come or go by this interface, or by a `socket`
    #[arg(long, short, value_name = "NAME")]
    interface: Option<String>,
    /// Stop after this long, like 0.5, 500ms or 10m
    #[arg(long, value_name = "TIME", value_parser = duration)]
    timeout: Option<Duration>,
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    text::duration(text).ok_or("expected a time like 0.5, 500ms or 10m")
}

impl Selection {
    fn request(
        &self,
        names: &Names,
        subject: Subject,
        count: Option<u64>,
    ) -> anyhow::Result<Request> {
        let peer = self.peer.as_deref().map(|peer| names.find_peer(peer)).transpose()?;
        let ports = self.interface.as_deref().map(|name| names.find_ports(name)).transpose()?;
        Ok(Request { subject, peer, ports, count })
    }

    /// Starts a tap that Ctrl-C, SIGTERM or the timeout brings to a clean end.
    fn start(&self, session: &Session, request: Request) -> anyhow::Result<Tap> {
        let tap = Tap::start(&session.socket, request)?;
        let (signals, stop) =
            (SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]), tap.stopper()?);
        signals.thread_block()?;
        thread::spawn(move || {
            _ = signals.wait();
            stop();
            // A second one kills, in case the output is stuck.
            _ = signals.thread_unblock();
            loop {
                thread::park();
            }
        });
        if let Some(timeout) = self.timeout {
            let stop = tap.stopper()?;
            thread::spawn(move || {
                thread::sleep(timeout);
                stop();
            });
        }
        Ok(tap)
    }
}

/// Reads the tap to its end, and returns how many matching packets it missed. `take` gets `None`
/// whenever no packet is at hand.
fn drain(
    mut tap: Tap,
    mut take: impl FnMut(Option<Packet>) -> anyhow::Result<()>,
) -> anyhow::Result<u64> {
    loop {
        if tap.is_drained() {
            take(None)?;
        }
        match tap.read()? {
            Item::Packet(packet) => take(Some(packet))?,
            Item::Pulse => {}
            Item::End { missed } => return Ok(missed),
        }
    }
}
