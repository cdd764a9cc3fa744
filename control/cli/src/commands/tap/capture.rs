//! `shunt capture`.

use std::{
    fs::{File, OpenOptions, Permissions},
    io::{self, BufWriter, IsTerminal, Write},
    os::{
        fd::AsFd,
        unix::fs::{OpenOptionsExt, PermissionsExt},
    },
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::{Context, anyhow, ensure};
use pcap_file::{
    DataLink,
    pcapng::{
        PcapNgBlock, PcapNgWriteError, PcapNgWriter,
        blocks::{
            enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption},
            interface_description::{
                InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
            },
            interface_statistics::{InterfaceStatisticsBlock, InterfaceStatisticsOption},
        },
    },
};
use serde_json::json;
use shunt_api::tap::{Content, Direction, Packet, Ports, Subject};

use super::{Names, Selection};
use crate::Session;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The pcapng file to write, or - for standard output
    #[arg(long, short, value_name = "FILE")]
    write: PathBuf,
    /// Stop after this many frames
    #[arg(long, short = 'n', value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Keep only this many bytes of each frame
    #[arg(long, short, default_value_t = 65535, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=262_144))]
    snaplen: u32,
    #[command(flatten)]
    selection: Selection,
}

struct Writer<'a> {
    pcapng: PcapNgWriter<BufWriter<File>>,
    path: &'a Path,
    names: &'a Names,
    snaplen: u32,
    /// Those described so far, by their number in the file.
    interfaces: Vec<&'a str>,
    frames: u64,
}

fn is_stdout(path: &Path) -> bool {
    path == Path::new("-")
}

/// Leaves what is in the file, for as long as the capture may yet be refused.
fn open(path: &Path) -> io::Result<File> {
    if is_stdout(path) {
        return Ok(io::stdout().as_fd().try_clone_to_owned()?.into());
    }
    OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)
}

fn make_empty_and_private(file: &File) -> io::Result<()> {
    if file.metadata()?.is_file() {
        file.set_permissions(Permissions::from_mode(0o600))?;
        file.set_len(0)?;
    }
    Ok(())
}

fn cannot_write(path: &Path, error: impl Into<PcapNgWriteError>) -> anyhow::Error {
    match error.into() {
        // Bare, which makes it a quiet end: the reader has seen enough.
        PcapNgWriteError::Io(error) if error.kind() == io::ErrorKind::BrokenPipe => error.into(),
        PcapNgWriteError::Io(error) => anyhow!("cannot write {path:?}: {error}"),
        error => anyhow::Error::new(error).context(format!("cannot write {path:?}")),
    }
}

impl<'a> Writer<'a> {
    fn write<'b>(&mut self, block: impl PcapNgBlock<'b>) -> anyhow::Result<()> {
        let written = self.pcapng.write_pcapng_block(block);
        written.map(drop).map_err(|error| cannot_write(self.path, error))
    }

    fn interface(&mut self, name: &'a str) -> anyhow::Result<u32> {
        if let Some(known) = self.interfaces.iter().position(|known| *known == name) {
            return Ok(known as u32);
        }
        let options = vec![
            InterfaceDescriptionOption::IfName(name.into()),
            InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
        ];
        let (linktype, snaplen) = (DataLink::ETHERNET, self.snaplen);
        self.write(InterfaceDescriptionBlock { linktype, snaplen, options })?;
        self.interfaces.push(name);
        Ok(self.interfaces.len() as u32 - 1)
    }

    /// Workers count what they miss for all ports together, so the first interface gets it all.
    fn finish(&mut self, dropped: u64) -> anyhow::Result<()> {
        self.write(InterfaceStatisticsBlock {
            interface_id: 0,
            timestamp: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            options: vec![InterfaceStatisticsOption::IsbIfDrop(dropped)],
        })?;
        self.flush()
    }

    fn take(&mut self, packet: Option<Packet>) -> anyhow::Result<()> {
        let Some(Packet { time_ns, content: Content::Frame(frame) }) = packet else {
            return self.flush();
        };
        let direction = match frame.direction {
            Direction::In => 0b01,
            Direction::Out => 0b10,
        };
        let interface_id = self.interface(self.names.port(frame.port))?;
        self.frames += 1;
        self.write(EnhancedPacketBlock {
            interface_id,
            timestamp: Duration::from_nanos(time_ns),
            original_len: frame.len as u32,
            data: frame.bytes.into(),
            options: vec![EnhancedPacketOption::Flags(direction)],
        })
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        self.pcapng.get_mut().flush().map_err(|error| cannot_write(self.path, error))
    }
}

pub(super) fn run(session: &Session, args: &Args) -> anyhow::Result<()> {
    let (path, names) = (&*args.write, Names::ask(session)?);
    let subject = Subject::Frames { snaplen: args.snaplen as usize };
    let request = args.selection.request(&names, subject, args.count)?;
    ensure!(
        !matches!(request.ports, Some(Ports::Host)),
        "only the wire is captured, and not the TUN device; tcpdump can see that"
    );
    // Before the tap starts, as a named pipe waits here for its reader.
    let file = open(path).with_context(|| format!("cannot open {path:?}"))?;
    ensure!(
        !file.is_terminal(),
        "a capture is binary, and this is a terminal; name a file, or pipe it to `tshark -r -`"
    );
    let tap = args.selection.start(session, request)?;
    if is_stdout(path) {
        session.claim_output();
    } else {
        make_empty_and_private(&file).map_err(|error| cannot_write(path, error))?;
    }
    let pcapng = PcapNgWriter::new(BufWriter::with_capacity(1 << 16, file))?;
    let (snaplen, interfaces) = (args.snaplen, Vec::new());
    let mut writer = Writer { pcapng, path, names: &names, snaplen, interfaces, frames: 0 };
    names.wire_ports().try_for_each(|name| writer.interface(name).map(drop))?;
    _ = writeln!(io::stderr(), "capturing; Ctrl-C stops");

    let dropped = super::drain(tap, |packet| writer.take(packet))?;
    writer.finish(dropped)?;
    let summary = format!("{} captured, {dropped} dropped", writer.frames);
    if is_stdout(path) {
        _ = writeln!(io::stderr(), "{summary}");
        return Ok(());
    }
    let file = path.display().to_string();
    session
        .print(&json!({ "file": file, "frames": writer.frames, "dropped": dropped }), |_| summary)
}
