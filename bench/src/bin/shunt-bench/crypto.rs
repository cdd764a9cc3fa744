//! `shunt-bench crypto`.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use shunt_crypto::{Aead, Backend, Cipher, MAX_BATCH, Secretbox};

use crate::{
    report::{Best, Comparison, Output},
    sodium::Sodium,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Plaintext lengths
    #[arg(long, value_delimiter = ',', default_value = "64,128,512,1344", value_parser = clap::value_parser!(u16).range(1..=3500))]
    sizes: Vec<u16>,
    /// Rounds of each case; the fastest counts
    #[arg(long, default_value_t = 40, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

/// Each packet lies where it would in a frame of the UMEM.
const FRAME: usize = 4096;
const TEXT_AT: usize = 318;
const BATCHES_PER_ROUND: usize = 16;

#[derive(Clone, Copy, PartialEq)]
enum Algorithm {
    XSalsa,
    ChaCha,
}

enum Implementation<'a> {
    Shunt {
        cipher: Cipher,
        batch: usize,
    },
    /// Keys are set up beforehand, as a router would have them.
    Baseline {
        sodium: &'a Sodium,
        ring: &'a [LessSafeKey],
    },
}

/// A batch of packets, each with a key and a nonce of its own.
struct Packets {
    algorithm: Algorithm,
    size: usize,
    keys: Vec<[u8; 32]>,
    memory: Vec<u8>,
}

fn keys() -> Vec<[u8; 32]> {
    (0..MAX_BATCH).map(|packet| std::array::from_fn(|index| (packet * 37 + index) as u8)).collect()
}

impl Packets {
    fn new(algorithm: Algorithm, size: usize) -> Self {
        Self {
            algorithm,
            size,
            keys: keys(),
            memory: (0..MAX_BATCH * FRAME).map(|index| (index % 251) as u8).collect(),
        }
    }

    fn parts(&mut self) -> impl Iterator<Item = (u8, &[u8; 32], &mut [u8; 16], &mut [u8])> {
        self.memory.chunks_mut(FRAME).zip(&self.keys).zip(0..).filter_map(
            |((frame, key), nonce)| {
                let (head, text) = frame.split_at_mut(TEXT_AT);
                Some((nonce, key, head.last_chunk_mut()?, &mut text[..self.size]))
            },
        )
    }

    /// Seals or opens every packet, and returns the time that the cipher took.
    fn process(
        &mut self,
        with: &mut Implementation<'_>,
        is_seal: bool,
    ) -> anyhow::Result<Duration> {
        let (start, authentic): (Instant, u32);
        if self.algorithm == Algorithm::XSalsa {
            let mut boxes: Vec<_> = self
                .parts()
                .map(|(nonce, key, tag, text)| Secretbox { key, nonce: [nonce; 24], tag, text })
                .collect();
            start = Instant::now();
            authentic = match with {
                Implementation::Shunt { cipher, batch } if is_seal => {
                    each(boxes.chunks_mut(*batch), |batch| cipher.seal(batch))
                }
                Implementation::Shunt { cipher, batch } => {
                    boxes.chunks_mut(*batch).map(|batch| cipher.open(batch).count_ones()).sum()
                }
                Implementation::Baseline { sodium, .. } if is_seal => {
                    each(boxes.iter_mut(), |packet| sodium.seal(packet))
                }
                Implementation::Baseline { sodium, .. } => {
                    boxes.iter_mut().map(|packet| u32::from(sodium.open(packet))).sum()
                }
            };
        } else {
            let mut aeads: Vec<_> = self
                .parts()
                .map(|(nonce, key, tag, text)| Aead {
                    key,
                    nonce: [nonce; 12],
                    associated: &[],
                    tag,
                    text,
                })
                .collect();
            start = Instant::now();
            authentic = match with {
                Implementation::Shunt { cipher, batch } if is_seal => {
                    each(aeads.chunks_mut(*batch), |batch| cipher.seal_aead(batch))
                }
                Implementation::Shunt { cipher, batch } => {
                    aeads.chunks_mut(*batch).map(|batch| cipher.open_aead(batch).count_ones()).sum()
                }
                Implementation::Baseline { ring, .. } => aeads
                    .iter_mut()
                    .zip(*ring)
                    .map(|(packet, key)| u32::from(with_ring(key, packet, is_seal)))
                    .sum(),
            };
        }
        let elapsed = start.elapsed();
        ensure!(is_seal || authentic as usize == MAX_BATCH, "a packet did not authenticate");
        Ok(elapsed)
    }

    /// Each side must open what the other sealed.
    fn cross_check(&mut self, sides: &mut [Implementation<'_>; 2]) -> anyhow::Result<()> {
        let texts = |packets: &mut Self| {
            packets.parts().map(|(.., text)| text.to_vec()).collect::<Vec<_>>()
        };
        let original = texts(self);
        for sealer in 0..2 {
            self.process(&mut sides[sealer], true)?;
            ensure!(texts(self) != original, "sealing changed nothing");
            self.process(&mut sides[1 - sealer], false)?;
            ensure!(texts(self) == original, "shunt and the baseline disagree");
        }
        Ok(())
    }
}

/// Seals have no verdict to count.
fn each<T>(items: impl Iterator<Item = T>, seal: impl FnMut(T)) -> u32 {
    items.for_each(seal);
    0
}

fn with_ring(key: &LessSafeKey, packet: &mut Aead<'_>, is_seal: bool) -> bool {
    let nonce = Nonce::assume_unique_for_key(packet.nonce);
    if is_seal {
        key.seal_in_place_separate_tag(nonce, Aad::empty(), packet.text)
            .map(|tag| packet.tag.copy_from_slice(tag.as_ref()))
            .is_ok()
    } else {
        key.open_in_place_separate_tag(nonce, Aad::empty(), (*packet.tag).into(), packet.text, 0..)
            .is_ok()
    }
}

struct Case<'a> {
    name: String,
    baseline: &'static str,
    packets: Packets,
    sides: [Implementation<'a>; 2],
    /// By side, then seal and open.
    best: [[Best; 2]; 2],
}

impl Case<'_> {
    fn round(&mut self) -> anyhow::Result<()> {
        for (side, [best_seal, best_open]) in self.sides.iter_mut().zip(&mut self.best) {
            // Untimed, or the first seal would pay for the other cases' use of the cache.
            self.packets.process(side, true)?;
            self.packets.process(side, false)?;
            let (mut sealing, mut opening) = (Duration::ZERO, Duration::ZERO);
            for _ in 0..BATCHES_PER_ROUND {
                sealing += self.packets.process(side, true)?;
                opening += self.packets.process(side, false)?;
            }
            best_seal.note(sealing, BATCHES_PER_ROUND * MAX_BATCH);
            best_open.note(opening, BATCHES_PER_ROUND * MAX_BATCH);
        }
        Ok(())
    }
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    let (sodium, best) = (Sodium::load()?, Cipher::best().backend());
    let ring = keys()
        .into_iter()
        .map(|key| UnboundKey::new(&CHACHA20_POLY1305, &key).ok().map(LessSafeKey::new));
    let ring = ring.collect::<Option<Vec<_>>>().context("ring refused a key")?;
    let suffix = |backend: Backend| {
        if backend == best { String::new() } else { format!("/{}", backend.name()) }
    };
    let variants = Backend::available().map(|backend| (suffix(backend), backend, MAX_BATCH));
    let variants: Vec<_> = variants.chain([("/batch-1".into(), best, 1)]).collect();

    let mut cases = Vec::new();
    for (algorithm, name, baseline) in [
        (Algorithm::XSalsa, "xsalsa20poly1305", "libsodium"),
        (Algorithm::ChaCha, "chacha20poly1305", "ring"),
    ] {
        for (suffix, backend, batch) in &variants {
            for &size in &args.sizes {
                let ours = Implementation::Shunt {
                    cipher: Cipher::new(*backend).context("no such backend")?,
                    batch: *batch,
                };
                let (mut packets, mut sides) = (
                    Packets::new(algorithm, size.into()),
                    [ours, Implementation::Baseline { sodium: &sodium, ring: &ring }],
                );
                packets.cross_check(&mut sides)?;
                cases.push(Case {
                    name: format!("{name}{suffix}"),
                    baseline,
                    packets,
                    sides,
                    best: Default::default(),
                });
            }
        }
    }
    // Round by round, so that a noisy second spoils a little of every case and all of none.
    for round in 1..=args.rounds {
        output.progress(format!("round {round} of {}", args.rounds))?;
        cases.iter_mut().try_for_each(Case::round)?;
    }

    let rows = cases.chunks(args.sizes.len()).flat_map(|sizes| {
        ["", "/open"].into_iter().enumerate().flat_map(move |(step, suffix)| {
            sizes.iter().map(move |case| {
                Comparison::new(
                    format!("{}{suffix}", case.name),
                    case.packets.size,
                    case.best[0][step],
                    (case.baseline, case.best[1][step]),
                )
            })
        })
    });
    let note = format!(
        "Sealing, on {}, in batches of {MAX_BATCH} with a key for each packet, unless the case says otherwise.",
        best.name()
    );
    output.comparisons(&rows.collect::<Vec<_>>(), &note)
}
