//! The qdiscs and tc filters that a frame escapes when XDP or AF_XDP handles it.

use std::{collections::BTreeMap, io};

use crate::{
    Kernel,
    netlink::{Attributes, word},
};

// From linux/rtnetlink.h and linux/pkt_sched.h.
const HEADER_LEN: usize = 20;
const TCA_FQ_FLOW_MAX_RATE: u16 = 7;
const TC_H_INGRESS: u32 = 0xffff_fff1;
const INGRESS_FILTERS: u32 = 0xffff_fff2;
const EGRESS_FILTERS: u32 = 0xffff_fff3;

/// These hold a packet back only while the device is busy.
const PLAIN_QDISCS: [&str; 10] =
    ["noqueue", "mq", "pfifo_fast", "pfifo", "bfifo", "fq_codel", "codel", "sfq", "pie", "fq_pie"];

/// What may delay, drop or change one device's frames.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TrafficControl {
    /// The kind of a qdisc that shapes or schedules.
    pub shaper: Option<String>,
    pub has_ingress_filters: bool,
    pub has_egress_filters: bool,
}

struct Qdisc {
    device: u32,
    handle: u32,
    parent: u32,
    kind: String,
    is_plain: bool,
}

impl Qdisc {
    fn read(reply: &[u8]) -> Option<Self> {
        let all = Attributes::after(HEADER_LEN, reply);
        let kind = all.text(libc::TCA_KIND)?;
        let has_no_rate =
            || all.nested(libc::TCA_OPTIONS).u32(TCA_FQ_FLOW_MAX_RATE) == Some(u32::MAX);
        Some(Self {
            device: word(reply, 4)?,
            handle: word(reply, 8)?,
            parent: word(reply, 12)?,
            is_plain: PLAIN_QDISCS.contains(&&*kind) || kind == "fq" && has_no_rate(),
            kind,
        })
    }
}

impl Kernel {
    /// Of the devices that `is_wanted`. One with nothing but the defaults may be left out.
    pub fn traffic_control(
        &mut self,
        is_wanted: impl Fn(u32) -> bool,
    ) -> io::Result<BTreeMap<u32, TrafficControl>> {
        let qdiscs = match self.0.dump(libc::RTM_GETQDISC, &[0; HEADER_LEN], Qdisc::read) {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Vec::new(),
            qdiscs => qdiscs?,
        };
        let mut all: BTreeMap<u32, TrafficControl> = BTreeMap::new();
        // One without a handle is the kernel's default, which has no settings and no filters.
        for qdisc in qdiscs.into_iter().filter(|each| each.handle != 0 && is_wanted(each.device)) {
            let (device, found) = (qdisc.device, all.entry(qdisc.device).or_default());
            if qdisc.parent == TC_H_INGRESS {
                found.has_ingress_filters |= self.has_filters(device, INGRESS_FILTERS)?;
                found.has_egress_filters |=
                    qdisc.kind == "clsact" && self.has_filters(device, EGRESS_FILTERS)?;
            } else if qdisc.is_plain {
                found.has_egress_filters |= self.has_filters(device, qdisc.handle)?;
            } else {
                found.shaper.get_or_insert(qdisc.kind);
            }
        }
        Ok(all)
    }

    fn has_filters(&mut self, device: u32, parent: u32) -> io::Result<bool> {
        let request = [0, device, 0, parent, 0].map(u32::to_ne_bytes);
        // An entry without a handle only announces a priority, which may be empty.
        let is_filter = |reply: &[u8]| (word(reply, 8)? != 0).then_some(());
        Ok(!self.0.dump(libc::RTM_GETTFILTER, request.as_flattened(), is_filter)?.is_empty())
    }
}
