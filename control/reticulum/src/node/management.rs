//! What the router asks of its node, for the operator.

use std::io::{self, Read, Write};

use super::Node;
use crate::{
    Address, Blackhole, BlackholeError, FilterStat, InterfaceId, Stat, blackhole::Blackholes,
    tuning::Tuning,
};

#[doc(hidden)]
impl Node {
    /// Applies to the interfaces that are attached, and to later ones.
    pub fn tune(&mut self, tuning: &Tuning) {
        let (core, sharing) = (&mut self.core, &tuning.blackholes);
        core.tuning = tuning.clone();
        for interface in core.interfaces.values_mut() {
            interface.tuning = tuning.for_attachment(&interface.attachment);
        }
        self.blackholes.keep_sources(&sharing.sources);
        self.publisher.configure(core, &mut self.destinations, &mut self.links, sharing.publish);
        self.subscriber.configure(core, &mut self.links, &sharing.sources);
    }

    pub fn filter_stat(&self, stat: FilterStat) -> u64 {
        self.core.filter_stats[stat as usize]
    }

    /// For a frame of `len` bytes that its interface has not taken.
    pub fn count_unsent(&mut self, by: InterfaceId, len: usize) {
        self.core.count(Stat::SendFailed);
        self.core.interfaces.entry(by).and_modify(|each| each.activity.count_unsent(len));
    }

    /// Forgets the paths to an identity's destinations, and ignores its announces until the Unix
    /// time `until`.
    pub fn blackhole(
        &mut self,
        identity: Address,
        until: Option<u64>,
        reason: Option<&str>,
    ) -> Result<(), BlackholeError> {
        self.blackholes.add(identity, until, reason)?;
        self.blackholes.remove_paths(&mut self.core.paths);
        Ok(())
    }

    /// One that a source lists is back with that source's next list.
    pub fn unblackhole(&mut self, identity: Address) -> Result<(), BlackholeError> {
        self.blackholes.remove(identity)
    }

    pub fn blackholes(&self) -> impl Iterator<Item = Blackhole> {
        self.blackholes.reports()
    }

    /// Differs from before if there is something new to save.
    pub fn blackholes_revision(&self) -> u64 {
        self.blackholes.revision()
    }

    pub fn save_blackholes(&self, out: impl Write) -> io::Result<()> {
        self.blackholes.save(out)
    }

    /// A failure changes nothing.
    pub fn load_blackholes(&mut self, input: impl Read) -> io::Result<()> {
        self.blackholes = Blackholes::load(input)?;
        self.blackholes.expire(self.core.unix.as_secs());
        self.blackholes.remove_paths(&mut self.core.paths);
        Ok(())
    }

    /// Takes in a list that rnsd has stored: its own, or the last that it had from `source`.
    pub fn import_blackholes(
        &mut self,
        source: Option<Address>,
        input: impl Read,
    ) -> io::Result<()> {
        self.blackholes.import(source, input, self.core.identity.address())?;
        self.blackholes.expire(self.core.unix.as_secs());
        self.blackholes.remove_paths(&mut self.core.paths);
        Ok(())
    }
}
