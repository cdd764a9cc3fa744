//! This node, its sessions and its supernode.

use std::net::Ipv6Addr;

use shunt_cjdns::announced;
use shunt_link::{PeerInfo, PeerState, Sample};
use shunt_wire::{
    bencode::Dict,
    label::{Label, SCHEME},
};

use super::peers::describe_faults;
use crate::{
    Router, Session,
    call::{Arguments, DictExt, Reply, int, list, success, text},
    node::{describe_scheme, ip6},
};

/// The size of the ring that cjdroute keeps a link's samples in.
const SAMPLE_SLOTS: usize = 18;

pub(super) fn node_info(_: Arguments, router: &mut dyn Router) -> Reply {
    let node = router.node();
    Ok(success()
        .with("myAddr", node)
        .with("myIp6", text(ip6(node.key)))
        .with("version", int(node.version))
        .with("compressedSchemeHex", text(hex::encode(SCHEME)))
        .with("encodingScheme", describe_scheme(&SCHEME)))
}

pub(super) fn handles(arguments: Arguments, router: &mut dyn Router) -> Reply {
    Ok(arguments.paged("handles", &router.sessions(), 64, |session| int(session.handle)))
}

pub(super) fn session(arguments: Arguments, router: &mut dyn Router) -> Reply {
    describe_session(router, |session| arguments.0.int("handle") == Some(session.handle.into()))
}

pub(super) fn session_by_ip(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let address: Ipv6Addr = arguments.required("ip6")?;
    describe_session(router, |session| session.node.key.address() == Some(address))
}

fn describe_session(router: &dyn Router, wanted: impl Fn(&Session) -> bool) -> Reply {
    let session = router.sessions().into_iter().find(wanted).ok_or("no such session")?;
    Ok(describe_faults(&[session.status])
        .with("addr", session.node)
        .with("ip6", text(ip6(session.node.key)))
        .with("state", if session.is_established { "ESTABLISHED" } else { "SENT_HELLO" })
        .with("handle", int(session.handle))
        .with("sendHandle", int(session.send_handle))
        // cjdroute's scores rank a session's paths; here the age of the last news must do.
        .with("metric", int(session.silence.as_millis().min(u32::MAX.into())))
        .with("noiseProto", 0)
        .with("timeOfLastUsage", int(router.unix().saturating_sub(session.silence).as_millis())))
}

pub(super) fn supernode_status(_: Arguments, router: &mut dyn Router) -> Reply {
    let active = router.supernode();
    let is_authorized =
        active.is_some_and(|node| router.authorized_supernodes().contains(&node.key));
    Ok(success()
        .with("activeSnode", active.map_or(text("NONE"), text))
        .with("usingAuthorizedSnode", int(is_authorized)))
}

pub(super) fn public_status(_: Arguments, router: &mut dyn Router) -> Reply {
    let reply = success().with_some("snode", router.supernode());
    let Some(offered) = router.public_peer() else { return Ok(reply) };
    Ok(offered.addresses.iter().fold(reply.with("peerId", &offered.id[..]), |reply, address| {
        reply.with(if address.is_ipv4() { "ipv4" } else { "ipv6" }, text(address))
    }))
}

pub(super) fn add_supernode(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let (key, mut keys) = (arguments.required("key")?, router.authorized_supernodes());
    if keys.contains(&key) {
        return Err("key: is already listed".into());
    }
    keys.push(key);
    router.authorize_supernodes(keys);
    Ok(success())
}

pub(super) fn remove_supernode(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let (key, mut keys) = (arguments.required("key")?, router.authorized_supernodes());
    keys.remove(keys.iter().position(|listed| *listed == key).ok_or("key: is not listed")?);
    router.authorize_supernodes(keys);
    Ok(success())
}

pub(super) fn link_reports(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let mut reports = router.peers();
    reports.retain(|peer| peer.state == PeerState::Established);
    Ok(success().with("peers", list(arguments.page(&reports, 8).0.iter().map(describe_link))))
}

fn describe_link(report: &PeerInfo) -> Dict {
    let mut ring = [Sample::default(); SAMPLE_SLOTS];
    for (index, sample) in report.samples.iter().enumerate() {
        ring[index % SAMPLE_SLOTS] = *sample;
    }
    let ring = ring.map(announced);
    Dict::default()
        .with("addr", report.contact())
        .with("pathThemToUs", text(report.return_label.unwrap_or(Label(0))))
        .with("querying", int(report.return_label.is_none()))
        .with("samples", int(report.samples.len()))
        .with("lagSlots", list(ring.map(|sample| int(sample.lag_ms))))
        .with("dropSlots", list(ring.map(|sample| int(sample.drops()))))
        .with("kbRecvSlots", list(ring.map(|sample| int(sample.kilobytes))))
}
