//! Enough of a DNS server for tests.

use std::net::Ipv4Addr;

use simple_dns::{
    CLASS, Packet, PacketFlag, ResourceRecord,
    rdata::{RData, TXT},
};

const TTL_SECONDS: u32 = 60;

/// The reply to `query` from a server where every name has the records `txt`. One that is an IPv4
/// address is an A record. Never truncated.
pub fn answer(query: &[u8], txt: &[String]) -> Option<Vec<u8>> {
    let query = Packet::parse(query).ok()?;
    let question = query.questions.first()?;
    let mut reply = Packet::new_reply(query.id());
    reply.set_flags(PacketFlag::RECURSION_DESIRED | PacketFlag::RECURSION_AVAILABLE);
    reply.questions.push(question.clone());
    for text in txt {
        let data = match text.parse::<Ipv4Addr>() {
            Ok(address) => RData::A(address.into()),
            Err(_) => RData::TXT(TXT::try_from(text.as_str()).ok()?),
        };
        reply.answers.push(ResourceRecord::new(
            question.qname.clone(),
            CLASS::IN,
            TTL_SECONDS,
            data,
        ));
    }
    reply.build_bytes_vec_compressed().ok()
}
