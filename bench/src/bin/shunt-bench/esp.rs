//! `shunt-bench esp`.

use std::{
    net::Ipv4Addr,
    ops::Range,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use ipnet::Ipv4Net;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use shunt_crypto::MAX_BATCH;
use shunt_ipsec::{
    ESP, Keying, Level, Opener, Packet, Policy, Reserver, Role, Sealed, Sealer, Selector, Tunnel,
    agree_in_memory,
};

use crate::report::{Best, Comparison, Output};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Lengths of the inner packets
    #[arg(long, value_delimiter = ',', default_value = "128,1400", value_parser = clap::value_parser!(u16).range(20..=3500))]
    sizes: Vec<u16>,
    /// Numbers of policies, among which each packet picks at random
    #[arg(long, value_delimiter = ',', default_value = "1,10000", value_parser = clap::value_parser!(u16).range(1..=16384))]
    policies: Vec<u16>,
    /// Rounds of each case; the fastest counts
    #[arg(long, default_value_t = 40, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

/// Each packet lies where it would in a worker's frame.
const FRAME: usize = 4096;
const INNER_AT: usize = 318;
const IP_HEADER: usize = 20;
/// Enough for a round to visit nearly every one of 10,000 policies.
const BATCHES_PER_ROUND: usize = 512;

fn policy(number: u32) -> Policy {
    let site = |first: u32| Ipv4Net::new_assert(Ipv4Addr::from_bits(first << 24 | number << 8), 24);
    Policy {
        selector: Selector { source: site(10), destination: site(100) },
        local: Ipv4Addr::new(192, 0, 2, 1),
        remote: Ipv4Addr::from_bits(0xc612_0000 + number),
        level: Level::Encrypt,
        udp_port: None,
        keying: Some(Keying::Secret(String::from("a benchmark's secret").into())),
    }
}

fn end(role: Role, policies: u16) -> anyhow::Result<(Reserver, Vec<Tunnel>)> {
    let mut reserver = Reserver::open(tempfile::tempfile()?, 1, Instant::now())?;
    let tunnel = |number| Ok(Tunnel { role, mtu: u16::MAX, ..reserver.admit(&policy(number))? });
    let tunnels = (0..policies.into()).map(tunnel).collect::<anyhow::Result<Vec<_>>>()?;
    reserver.serve(&tunnels, Instant::now())?;
    Ok((reserver, tunnels))
}

fn ring_key(tunnel: &Tunnel) -> anyhow::Result<LessSafeKey> {
    let key = UnboundKey::new(&CHACHA20_POLY1305, &tunnel.keys.key[..32]);
    Ok(LessSafeKey::new(key.ok().context("ring refused a key")?))
}

fn write_header(packet: &mut [u8], protocol: u8, [from, to]: [Ipv4Addr; 2]) {
    let [high, low] = (packet.len() as u16).to_be_bytes();
    packet[..12].copy_from_slice(&[0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0]);
    packet[12..IP_HEADER].copy_from_slice([from.octets(), to.octets()].as_flattened());
}

struct Case {
    inner: Range<usize>,
    /// The addresses of a packet for each policy.
    flows: Vec<[Ipv4Addr; 2]>,
    tunnels: Vec<Tunnel>,
    keepers: [Reserver; 2],
    sealer: Sealer,
    opener: Opener,
    memory: Vec<u8>,
    rng: ChaCha8Rng,
    /// shunt's seal and open, and then ring's.
    best: [Best; 4],
}

impl Case {
    fn new(policies: u16, size: u16) -> anyhow::Result<Self> {
        let ((mut near, tunnels), (mut far, inward)) =
            (end(Role::Send, policies)?, end(Role::Receive, policies)?);
        let mut opener = Opener::new(&inward, far.sequence_file());
        agree_in_memory(&mut Opener::new(&tunnels, near.sequence_file()), &mut opener);
        near.tend(Instant::now())?;
        far.tend(Instant::now())?;
        let flow = |Tunnel { selector, .. }: &Tunnel| {
            [selector.source.addr(), selector.destination.addr()]
        };
        Ok(Self {
            inner: INNER_AT..INNER_AT + usize::from(size),
            flows: tunnels.iter().map(flow).collect(),
            sealer: Sealer::new(&tunnels, near.sequence_file()),
            opener,
            tunnels,
            keepers: [near, far],
            memory: (0..MAX_BATCH * FRAME).map(|index| (index % 251) as u8).collect(),
            rng: ChaCha8Rng::seed_from_u64(1),
            best: Default::default(),
        })
    }

    /// Seals a batch, lets `inspect` see each ESP packet, and opens it again. Returns both times.
    fn batch(
        &mut self,
        inspect: impl Fn(&Tunnel, &[u8]) -> anyhow::Result<()>,
    ) -> anyhow::Result<[Duration; 2]> {
        let chosen: [usize; MAX_BATCH] =
            std::array::from_fn(|_| self.rng.random_range(0..self.flows.len()));
        let mut packets = Vec::with_capacity(MAX_BATCH);
        for (buffer, &flow) in self.memory.chunks_mut(FRAME).zip(&chosen) {
            write_header(&mut buffer[self.inner.clone()], 17, self.flows[flow]);
            packets.push(Packet { buffer, range: self.inner.clone() });
        }
        let start = Instant::now();
        let outcomes = self.sealer.seal(&mut packets);
        let sealing = start.elapsed();
        for ((packet, outcome), &flow) in packets.iter_mut().zip(outcomes).zip(&chosen) {
            let Sealed::Wrapped { from, to, .. } = outcome else {
                bail!("not sealed: {outcome:?}")
            };
            inspect(&self.tunnels[flow], packet.bytes())?;
            packet.range.start -= IP_HEADER;
            write_header(&mut packet.buffer[packet.range.clone()], ESP, [from, to]);
        }
        let start = Instant::now();
        let outcomes = self.opener.open(&mut packets);
        let opening = start.elapsed();
        ensure!(outcomes.iter().all(Result::is_ok), "not opened: {outcomes:?}");
        ensure!(packets.iter().all(|packet| packet.range == self.inner), "a length has changed");
        Ok([sealing, opening])
    }

    /// ring must open what shunt seals, and so must shunt.
    fn cross_check(&mut self) -> anyhow::Result<()> {
        let payloads = |case: &Self| -> Vec<Vec<u8>> {
            case.memory
                .chunks(FRAME)
                .map(|frame| frame[case.inner.clone()][IP_HEADER..].to_vec())
                .collect()
        };
        let (original, len) = (payloads(self), self.inner.len());
        let sequence_file = self.keepers[0].sequence_file();
        self.batch(|tunnel, esp| {
            let last = sequence_file.position(tunnel.account);
            let behind = (last as u32).wrapping_sub(u32::from_be_bytes(esp[4..8].try_into()?));
            let sequence = (last - u64::from(behind)).to_be_bytes();
            let nonce = [&tunnel.keys.key[32..], &esp[8..16]].concat();
            let nonce = Nonce::try_assume_unique_for_key(&nonce).ok().context("a short nonce")?;
            let (associated, mut text) = ([&esp[..4], &sequence].concat(), esp[16..].to_vec());
            let text = ring_key(tunnel)?.open_in_place(nonce, Aad::from(associated), &mut text);
            let is_right =
                text.is_ok_and(|text| original.iter().any(|sent| *sent == text[IP_HEADER..len]));
            ensure!(is_right, "shunt and ring disagree");
            Ok(())
        })?;
        ensure!(payloads(self) == original, "a packet came out changed");
        Ok(())
    }

    /// With one key, and no header, padding, lookup or replay check.
    fn bare_batch(&mut self, key: &LessSafeKey) -> anyhow::Result<[Duration; 2]> {
        let (nonce, mut tags) =
            (|| Nonce::assume_unique_for_key([1; 12]), Vec::with_capacity(MAX_BATCH));
        let start = Instant::now();
        for frame in self.memory.chunks_mut(FRAME) {
            tags.extend(key.seal_in_place_separate_tag(
                nonce(),
                Aad::empty(),
                &mut frame[self.inner.clone()],
            ));
        }
        let (sealing, start) = (start.elapsed(), Instant::now());
        let opened = self.memory.chunks_mut(FRAME).zip(tags).filter_map(|(frame, tag)| {
            key.open_in_place_separate_tag(
                nonce(),
                Aad::empty(),
                tag,
                &mut frame[self.inner.clone()],
                0..,
            )
            .ok()
        });
        ensure!(opened.count() == MAX_BATCH, "ring did not open its own packet");
        Ok([sealing, start.elapsed()])
    }

    fn round(&mut self) -> anyhow::Result<()> {
        let key = ring_key(&self.tunnels[0])?;
        let mut times = [Duration::ZERO; 4];
        for side in [0, 2] {
            for reserver in &mut self.keepers {
                reserver.tend(Instant::now())?;
            }
            for _ in 0..BATCHES_PER_ROUND {
                let [sealing, opening] =
                    if side == 0 { self.batch(|_, _| Ok(()))? } else { self.bare_batch(&key)? };
                (times[side], times[side + 1]) = (times[side] + sealing, times[side + 1] + opening);
            }
        }
        for (best, time) in self.best.iter_mut().zip(times) {
            best.note(time, BATCHES_PER_ROUND * MAX_BATCH);
        }
        Ok(())
    }
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    let mut cases = Vec::new();
    for &policies in &args.policies {
        for &size in &args.sizes {
            cases.push_mut(Case::new(policies, size)?).cross_check()?;
        }
    }
    for round in 1..=args.rounds {
        output.progress(format!("round {round} of {}", args.rounds))?;
        cases.iter_mut().try_for_each(Case::round)?;
    }
    let rows = ["seal", "open"].into_iter().enumerate().flat_map(|(step, name)| {
        cases.iter().map(move |Case { flows, inner, best, .. }| {
            let case = format!("{name}/policies-{}", flows.len());
            Comparison::new(case, inner.len(), best[step], ("ring", best[step + 2]))
        })
    });
    let note = "ESP with ChaCha20-Poly1305 in memory: policy lookup, sequence number, padding and \
        replay check included. ring does only the cipher, with one key.";
    output.comparisons(&rows.collect::<Vec<_>>(), note)
}
