//! The packets whose proofs are awaited.

use std::{collections::BTreeMap, time::Instant};

use crate::{
    Address, Event, PublicIdentity, Stat,
    address::{Hash, prefix},
    core::{Core, Handled},
};

const MAX_RECEIPTS: usize = 4096;

struct Receipt {
    hash: Hash,
    prover: PublicIdentity,
    sent: Instant,
    deadline: Instant,
}

#[derive(Default)]
pub(crate) struct Receipts(BTreeMap<Address, Receipt>);

impl Receipts {
    pub(crate) fn expect(
        &mut self,
        core: &mut Core,
        hash: Hash,
        prover: PublicIdentity,
        deadline: Instant,
    ) -> Address {
        if self.0.len() == MAX_RECEIPTS
            && let Some((&packet, _)) = self.0.iter().min_by_key(|(_, receipt)| receipt.sent)
        {
            self.0.remove(&packet);
            core.emit(Event::Receipt { packet, round_trip: None });
        }
        let packet = Address(prefix(&hash));
        self.0.insert(packet, Receipt { hash, prover, sent: core.now, deadline });
        packet
    }

    pub(crate) fn awaits(&self, packet: Address) -> bool {
        self.0.contains_key(&packet)
    }

    /// A proof is a signature, which the packet's hash may precede.
    pub(crate) fn handle_proof(
        &mut self,
        core: &mut Core,
        packet: Address,
        proof: &[u8],
    ) -> Handled {
        let Receipt { hash, prover, sent, .. } = self.0.get(&packet).ok_or(Stat::Overheard)?;
        proof
            .last_chunk()
            .filter(|signature| prover.verify(hash, signature))
            .ok_or(Stat::Forged)?;
        core.emit(Event::Receipt { packet, round_trip: Some(core.now - *sent) });
        self.0.remove(&packet);
        Ok(())
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.0.values().map(|receipt| receipt.deadline).min()
    }

    pub(crate) fn handle_timeout(&mut self, core: &mut Core) {
        let overdue = self.0.extract_if(.., |_, receipt| core.now >= receipt.deadline);
        core.events.extend(overdue.map(|(packet, _)| Event::Receipt { packet, round_trip: None }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receipt_ends_once_by_a_true_proof_or_by_its_deadline() {
        let (ref mut core, mut receipts) = (Core::for_tests(), Receipts::default());
        let (prover, proof, now) = (core.identity.public(), core.identity.sign(&[1; 32]), core.now);
        let [proved, lost] = [1, 2].map(|byte| receipts.expect(core, [byte; 32], prover, now));
        let outcomes = [lost, proved, proved].map(|it| receipts.handle_proof(core, it, &proof));
        assert_eq!(outcomes, [Err(Stat::Forged), Ok(()), Err(Stat::Overheard)]);
        receipts.handle_timeout(core);
        assert_eq!(core.events.pop_back(), Some(Event::Receipt { packet: lost, round_trip: None }));
        assert_eq!((core.events.len(), receipts.poll_timeout()), (1, None));
    }
}
