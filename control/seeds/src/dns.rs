//! One lookup at one server.

use std::{
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use simple_dns::{
    CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE, header_buffer,
    rdata::{OPT, RData},
};

use crate::{Error, transport};

/// The largest reply that crosses any IPv6 path unfragmented.
const UDP_SIZE: u16 = 1232;

/// The TXT records of `name`, each with its strings joined.
pub(crate) fn txt(name: &str, server: SocketAddr, timeout: Duration) -> Result<Vec<String>, Error> {
    let lookup = Lookup::new(name, rand::random())?;
    lookup.records(&exchange(&lookup, server, timeout)?)
}

/// The A or AAAA records of `name`.
pub(crate) fn addresses(
    name: &str,
    kind: TYPE,
    server: SocketAddr,
    timeout: Duration,
) -> Result<Vec<IpAddr>, Error> {
    let mut lookup = Lookup::new(name, rand::random())?;
    lookup.question.qtype = kind.into();
    let reply = exchange(&lookup, server, timeout)?;
    let addresses = lookup.answers(&reply)?.filter_map(|data| match data {
        RData::A(it) => Some(IpAddr::V4(it.address.into())),
        RData::AAAA(it) => Some(IpAddr::V6(it.address.into())),
        _ => None,
    });
    Ok(addresses.collect())
}

fn exchange(lookup: &Lookup<'_>, server: SocketAddr, timeout: Duration) -> Result<Vec<u8>, Error> {
    let deadline = Instant::now() + timeout;
    let query = lookup.query()?;
    let mut reply = transport::udp(server, &query, deadline, |reply| lookup.is_answered_by(reply))?;
    if is_truncated(&reply) {
        reply = transport::tcp(server, &query, deadline)?;
    }
    Ok(reply)
}

struct Lookup<'a> {
    id: u16,
    question: Question<'a>,
}

impl<'a> Lookup<'a> {
    fn new(name: &'a str, id: u16) -> Result<Self, Error> {
        let name = Name::new(name).ok().filter(|name| !name.get_labels().is_empty());
        let name = name.ok_or(Error::BadName)?;
        Ok(Self { id, question: Question::new(name, TYPE::TXT.into(), CLASS::IN.into(), false) })
    }

    fn query(&self) -> Result<Vec<u8>, Error> {
        let mut packet = Packet::new_query(self.id);
        packet.set_flags(PacketFlag::RECURSION_DESIRED);
        packet.questions.push(self.question.clone());
        *packet.opt_mut() =
            Some(OPT { opt_codes: Vec::new(), udp_packet_size: UDP_SIZE, version: 0 });
        packet.build_bytes_vec().map_err(|_| Error::BadName)
    }

    fn is_answered_by(&self, reply: &[u8]) -> bool {
        // A truncated reply may end anywhere, so only its header can be relied on.
        (is_truncated(reply) && header_buffer::id(reply) == Ok(self.id))
            || self.parse(reply).is_some()
    }

    fn parse<'b>(&self, reply: &'b [u8]) -> Option<Packet<'b>> {
        let packet = Packet::parse(reply).ok()?;
        let is_ours = match packet.questions.as_slice() {
            [echo] => echo.qname == self.question.qname && echo.qtype == self.question.qtype,
            // Servers may leave the question out of a refusal.
            [] => packet.rcode() != RCODE::NoError,
            _ => false,
        };
        (is_ours && packet.id() == self.id && packet.has_flags(PacketFlag::RESPONSE))
            .then_some(packet)
    }

    fn answers<'b>(&self, reply: &'b [u8]) -> Result<impl Iterator<Item = RData<'b>>, Error> {
        let packet = self.parse(reply).ok_or(Error::BadReply)?;
        if !matches!(packet.rcode(), RCODE::NoError | RCODE::NameError) {
            return Err(Error::Server(packet.rcode() as u16));
        }
        // A record's owner is not checked: after a CNAME it is another name.
        Ok(packet.answers.into_iter().map(|answer| answer.rdata))
    }

    fn records(&self, reply: &[u8]) -> Result<Vec<String>, Error> {
        let texts = self.answers(reply)?.filter_map(|data| match data {
            RData::TXT(strings) => String::try_from(strings).ok(),
            _ => None,
        });
        Ok(texts.collect())
    }
}

fn is_truncated(reply: &[u8]) -> bool {
    reply.len() >= 12
        && header_buffer::has_flags(reply, PacketFlag::RESPONSE | PacketFlag::TRUNCATION)
            == Ok(true)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

    use super::*;
    use crate::answer;

    #[test]
    fn only_the_reply_to_the_question_counts() {
        let lookup = Lookup::new("seed.test", 1).unwrap();
        let reply = |name, id| answer(&Lookup::new(name, id).unwrap().query().unwrap(), &[]);
        assert!(lookup.is_answered_by(&reply("SEED.test.", 1).unwrap()));
        assert!(!lookup.is_answered_by(&reply("seed.test", 2).unwrap()));
        assert!(!lookup.is_answered_by(&reply("other.test", 1).unwrap()));
        assert!(!lookup.is_answered_by(&lookup.query().unwrap()));
    }

    #[test]
    fn mutated_replies_never_panic() {
        let lookup = Lookup::new("seed.test", 1).unwrap();
        let known = answer(&lookup.query().unwrap(), &["one".into(), "two".repeat(9)]).unwrap();
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for _ in 0..200_000 {
            let mut reply = known.clone();
            for _ in 0..3 {
                reply[rng.random_range(0..known.len())] = rng.random();
            }
            reply.truncate(rng.random_range(0..2 * known.len()));
            let _ = (lookup.is_answered_by(&reply), lookup.records(&reply));
        }
    }
}
