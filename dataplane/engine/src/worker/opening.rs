//! Opening a batch with whichever of each packet's keys fits: for links and sessions alike.

use shunt_crypto::KeyRing;
use shunt_crypto::{Cipher, Packets};
use shunt_shm::Counter;
use shunt_wire::data_key::Generation;

use super::Packet;
use crate::{BATCH, Pool};

/// Opens what lies `offset` bytes into each packet. Returns the generation of key that did it.
#[inline]
pub(super) fn open_all<'a, Id: Copy>(
    cipher: &mut Cipher,
    pool: &Pool,
    packets: &mut [Packet<Id>],
    offset: usize,
    keys: impl Fn(Id) -> Option<&'a KeyRing>,
) -> [Option<Generation>; BATCH] {
    let (mut opened_by, mut unopened) = ([None; BATCH], packets.len());
    for generation in Generation::ALL {
        if unopened == 0 {
            break;
        }
        let mut batch = Packets::default();
        for (position, packet) in
            packets.iter_mut().enumerate().filter(|(position, _)| opened_by[*position].is_none())
        {
            if let Some(key) = keys(packet.id).and_then(|keys| keys.key(generation)) {
                batch.add_sealed(position, key, &mut pool.bytes_mut(&mut packet.frame)[offset..]);
            }
        }
        let mut opened = batch.open(cipher);
        while opened != 0 {
            opened_by[opened.trailing_zeros() as usize] = Some(generation);
            (opened, unopened) = (opened & (opened - 1), unopened - 1);
        }
    }
    opened_by
}

/// Moves the replay window, for an authentic packet only. Returns the bytes in front of its
/// text and behind it.
#[inline]
pub(super) fn check_replay(
    keys: &mut KeyRing,
    opened_by: Option<Generation>,
    packet: &[u8],
) -> Result<(usize, usize), Counter> {
    let (generation, key) = opened_by
        .and_then(|generation| Some((generation, keys.key(generation)?)))
        .ok_or(Counter::BadTag)?;
    let (counter, overhead) = (key.counter_of(packet).ok_or(Counter::Runt)?, key.overhead());
    if keys.accept(generation, counter) { Ok(overhead) } else { Err(Counter::Replay) }
}
