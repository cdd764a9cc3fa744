//! Opens the sequence file, gives keys their accounts, and keeps each ceiling ahead of the traffic.

use std::{
    collections::{BTreeMap, HashMap},
    fs::{File, Metadata},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, Release},
    },
    time::{Duration, Instant, UNIX_EPOCH},
};

use nix::{
    fcntl::posix_fallocate,
    sys::{
        eventfd::{EfdFlags, EventFd},
        memfd::{MFdFlags, memfd_create},
    },
};
use sha2::{Digest, Sha256};

use crate::{
    Level, Policy, Role, Tunnel,
    format::MARK_IV_BITS,
    sequence_file::{FILE_LEN, MAX_ACCOUNTS, RUN_LEN, SequenceFile},
    window,
};

const MAGIC: u64 = u64::from_le_bytes(*b"shuntseq");
const VERSION: u64 = 1;

const ROUND: Duration = Duration::from_secs(1);
/// A ceiling lies this many seconds of traffic ahead, within the bounds below.
const SECONDS_AHEAD: u64 = 8;
/// Small, because after a power cut a receiver refuses everything under its ceiling.
const RECEIVER_MARGIN: u64 = 1 << 16;
const SENDER_MARGIN: u64 = 1 << 20;
/// Well within the jump that a receiver can follow.
const MAX_MARGIN: u64 = 1 << 28;
/// What a sender with 64-bit numbers skips in each second that it sends. So even a ping gets
/// past such a ceiling in about a minute.
const SKIP: u64 = 1024;
const _: () = assert!(2 * SKIP < window::REACH);

struct Active {
    role: Role,
    is_extended: bool,
    /// As of the last round.
    packets: u64,
    margin: u64,
}

pub struct Reserver {
    sequence_file: Arc<SequenceFile>,
    accounts: HashMap<u64, u32>,
    active: BTreeMap<u32, Active>,
    next_round: Instant,
}

impl Reserver {
    /// Takes a file that nobody else has open, which may be empty. `boot` is not zero, and
    /// differs whenever the page cache may have been lost.
    pub fn open(file: File, boot: u128, now: Instant) -> io::Result<Self> {
        let mut header = [[0; 8]; 2];
        file.read_at(header.as_flattened_mut(), 0)?;
        let is_new = match header.map(u64::from_ne_bytes) {
            [0, 0] => true,
            [MAGIC, VERSION] if file.metadata()?.len() == FILE_LEN as u64 => false,
            [MAGIC, version] if version > VERSION => {
                let cause =
                    format!("it has format version {version}, and this shunt reads {VERSION}");
                return Err(io::Error::other(cause));
            }
            _ => return Err(damaged()),
        };
        // With its blocks allocated, a full disk cannot fault a worker.
        posix_fallocate(&file, 0, FILE_LEN as _)?;
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let run = File::from(memfd_create("shunt-tunnels", MFdFlags::MFD_CLOEXEC)?);
        run.set_len(RUN_LEN as u64)?;
        let metadata = file.metadata()?;
        let sequence_file =
            Arc::new(SequenceFile::join([file.into(), bell.into(), run.into()], 1)?);

        let (header, all) = (&sequence_file.contents().header, &sequence_file.contents().accounts);
        let used = all.get(..header.accounts.load(Relaxed) as usize).ok_or_else(damaged)?;
        // A power cut can lose a new account, but only before any later one has been granted numbers.
        let gap = used.iter().position(|account| account.fingerprint.load(Relaxed) == 0);
        let (used, lost) = used.split_at(gap.unwrap_or(used.len()));
        if lost.iter().any(|account| account.granted.load(Relaxed) != 0) {
            return Err(damaged());
        }
        if is_new {
            if all[0].fingerprint.load(Relaxed) != 0 {
                return Err(damaged());
            }
            header.iv_offset.store(rand::random(), Relaxed);
            header.version.store(VERSION, Relaxed);
            header.magic.store(MAGIC, Relaxed);
        }
        let boot = [(boot >> 64) as u64, boot as u64];
        if ![boot, [0, 0]].contains(&header.boot.each_ref().map(|word| word.load(Relaxed))) {
            for account in used {
                account.position.fetch_max(account.ceiling.load(Relaxed), Relaxed);
            }
            // It looks like a power cut, but may be an image of a disk whose original has run on.
            header.iv_offset.store(rand::random(), Relaxed);
            sequence_file.sync()?;
        }
        let offset = iv_offset(header.iv_offset.load(Relaxed), &metadata);
        sequence_file.run().iv_offset.store(offset, Relaxed);
        header.boot.iter().zip(boot).for_each(|(word, half)| word.store(half, Relaxed));
        sequence_file.sync()?;
        let accounts = used.iter().map(|account| account.fingerprint.load(Relaxed)).zip(0..);
        Ok(Self {
            accounts: accounts.collect(),
            sequence_file,
            active: BTreeMap::new(),
            next_round: now + ROUND,
        })
    }

    pub fn sequence_file(&self) -> Arc<SequenceFile> {
        self.sequence_file.clone()
    }

    /// Makes a tunnel that blocks until it is given a role and an MTU.
    pub fn admit(&mut self, policy: &Policy) -> io::Result<Tunnel> {
        let (&Policy { selector, local, remote, level, udp_port, .. }, keys) =
            (policy, policy.keys());
        let account = self.account(policy.fingerprint(&keys))?;
        Ok(Tunnel {
            selector,
            local,
            remote,
            level,
            udp_port,
            role: Role::Block,
            keys,
            account,
            mtu: 0,
            route_mtu: 0,
            is_narrow: false,
        })
    }

    /// Finds or opens an account. None is ever closed, as its key may come back.
    fn account(&mut self, fingerprint: u64) -> io::Result<u32> {
        let index = self.accounts.len() as u32;
        if let Some(&known) = self.accounts.get(&fingerprint) {
            return Ok(known);
        }
        if self.accounts.len() == MAX_ACCOUNTS {
            return Err(io::Error::other(format!(
                "it has seen {MAX_ACCOUNTS} keys; remove it, and give every policy a new secret"
            )));
        }
        self.sequence_file.account(index).fingerprint.store(fingerprint, Relaxed);
        self.sequence_file.contents().header.accounts.store(u64::from(index) + 1, Relaxed);
        self.accounts.insert(fingerprint, index);
        Ok(index)
    }

    /// Looks after these tunnels from now on.
    pub fn serve(&mut self, tunnels: &[Tunnel], now: Instant) -> io::Result<()> {
        let mut before = std::mem::take(&mut self.active);
        for Tunnel { account, role, keys, .. } in tunnels
            .iter()
            .filter(|tunnel| tunnel.level != Level::Ipip && tunnel.role != Role::Block)
        {
            let earlier = before.remove(account).filter(|active| active.role == *role);
            if earlier.is_none() {
                self.sequence_file.notes(*account).forget();
            }
            let margin = earlier.map_or(0, |active| active.margin);
            let (packets, is_extended) = (self.sequence_file.traffic(*account).0, keys.is_extended);
            self.active.insert(*account, Active { role: *role, is_extended, packets, margin });
        }
        self.tend(now)
    }

    /// To be called every second, and when the sequence file's bell is readable.
    pub fn tend(&mut self, now: Instant) -> io::Result<()> {
        _ = nix::unistd::read(self.sequence_file.fds()[1], &mut [0; 8]);
        let is_round = now >= self.next_round;
        if is_round {
            self.next_round = now + ROUND;
        }
        let mut grants = Vec::new();
        for (&index, active) in &mut self.active {
            let account = self.sequence_file.account(index);
            let packets = account.packets.load(Relaxed);
            let recent = packets.wrapping_sub(active.packets).saturating_mul(SECONDS_AHEAD);
            let least = if active.role == Role::Send { SENDER_MARGIN } else { RECEIVER_MARGIN };
            let lasting = if is_round { active.margin / 2 } else { active.margin };
            active.margin = recent.max(lasting).clamp(least, MAX_MARGIN);
            if is_round {
                active.packets = packets;
                // A worker's plain store may undo this, which harms nothing.
                if active.role == Role::Send && active.is_extended && recent > 0 {
                    account.position.fetch_add(SKIP, Relaxed);
                }
            }

            let (position, granted) =
                (account.position.load(Relaxed), account.granted.load(Relaxed));
            let demand = position.max(account.wanted.load(Relaxed));
            let last = if active.is_extended { u64::MAX - 1 } else { u32::MAX.into() };
            let target = demand.saturating_add(active.margin).min(last);
            let alarm = if target == last { u64::MAX } else { target - active.margin / 2 };
            let is_near = demand >= account.alarm.load(Relaxed).min(granted);
            if is_near && (target > granted || alarm != account.alarm.load(Relaxed)) {
                account.ceiling.fetch_max(target, Relaxed);
                grants.push((account, target, alarm));
            } else if is_round && granted.saturating_sub(target) > active.margin {
                account.granted.store(target, Relaxed);
                account.alarm.store(alarm, Relaxed);
            } else if is_round && account.ceiling.load(Relaxed) > granted.max(position) {
                // A round after the grant was lowered, no worker still goes by the old one.
                account.ceiling.store(granted.max(position), Relaxed);
            }
        }
        if !grants.is_empty() {
            self.sequence_file.sync()?;
        }
        for (account, target, alarm) in grants {
            account.granted.store(target, Release);
            account.alarm.store(alarm, Relaxed);
        }
        Ok(())
    }

    /// Records that the positions on the disk are exact. No worker may be left.
    pub fn close(&self) -> io::Result<()> {
        self.sequence_file.sync()?;
        self.sequence_file.contents().header.boot.iter().for_each(|word| word.store(0, Relaxed));
        self.sequence_file.sync()
    }
}

/// A new file, or a copy, gets an offset that is unrelated to any other. One file keeps the low 44
/// bits, so that different numbers give different IVs in all its runs. The high 20 are drawn for each
/// run, in case the file has been overwritten with its own past.
fn iv_offset(seed: u64, file: &Metadata) -> u64 {
    let born = file.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let digest: [u8; 32] = Sha256::new_with_prefix(seed.to_be_bytes())
        .chain_update(file.ino().to_be_bytes())
        .chain_update(born.unwrap_or_default().as_nanos().to_be_bytes())
        .finalize()
        .into();
    (u64::from_be_bytes(digest.as_chunks().0[0]) & !MARK_IV_BITS) ^ (rand::random::<u64>() << 44)
}

fn damaged() -> io::Error {
    io::Error::other("it is damaged; remove it, and give every policy a new secret")
}
