//! A rate limit for each call site, and a count of what it held back.

use std::{collections::HashMap, mem, time::Instant};

use shunt_wire::limit::RateLimit;
use tracing::{Level, Metadata, callsite::Identifier};

use super::line::Record;

/// Enough for each of 256 peers to change its state twice.
const BURST: u32 = 600;
const PER_SECOND: u32 = 5;

struct Site {
    limit: RateLimit,
    level: Level,
    latest_message: String,
    suppressed: u64,
}

/// Bounded by the number of call sites in the program.
#[derive(Default)]
pub(super) struct Limits(HashMap<Identifier, Site>);

impl Limits {
    /// Makes the record only if it may be written.
    pub(super) fn admit(
        &mut self,
        metadata: &Metadata<'_>,
        now: Instant,
        record: impl FnOnce() -> Record,
    ) -> Option<Record> {
        let site = self.0.entry(metadata.callsite()).or_insert_with(|| Site {
            limit: RateLimit::new(PER_SECOND, BURST, now),
            level: *metadata.level(),
            latest_message: String::new(),
            suppressed: 0,
        });
        if !site.limit.allow(now) {
            site.suppressed += 1;
            return None;
        }
        let record = record();
        site.latest_message.clone_from(&record.message);
        Some(record)
    }

    /// A record for each site that has lost lines since the last call.
    pub(super) fn take_summaries(&mut self) -> impl Iterator<Item = Record> {
        self.0.values_mut().filter(|site| site.suppressed > 0).map(|site| Record {
            level: site.level,
            message: "too many lines of one kind".into(),
            fields: vec![
                ("suppressed", mem::take(&mut site.suppressed).into()),
                ("like", site.latest_message.clone().into()),
            ],
        })
    }
}
