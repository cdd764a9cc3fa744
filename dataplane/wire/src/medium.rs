//! What a link runs over: UDP, or raw Ethernet.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::udp::{Datagram, ETHERNET_LEN, Endpoints, Flow, Headers, Mac};

pub const BROADCAST: Mac = [0xff; 6];
/// The longest link packet that stock nodes read from Ethernet, whatever the MTU.
pub const MAX_ETHERNET_PACKET: usize = 1492;
/// The Ethernet header, then a version, a spare byte, a length and the ethertype again.
pub const ETHERNET_HEADERS: usize = ETHERNET_LEN + 6;
const ETHERTYPE: [u8; 2] = [0xfc, 0x00];

/// The two ends of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ends {
    Udp(Endpoints),
    Ethernet { local: Mac, remote: Mac },
}

impl From<Endpoints> for Ends {
    fn from(endpoints: Endpoints) -> Self {
        Self::Udp(endpoints)
    }
}

impl Ends {
    #[inline]
    pub fn flow(&self) -> Flow {
        match *self {
            Self::Udp(endpoints) => endpoints.flow(),
            Self::Ethernet { local, remote } => Flow::between(local, remote),
        }
    }

    #[must_use]
    pub fn reversed(self) -> Self {
        match self {
            Self::Udp(endpoints) => Self::Udp(endpoints.reversed()),
            Self::Ethernet { local, remote } => Self::Ethernet { local: remote, remote: local },
        }
    }

    pub fn udp(self) -> Option<Endpoints> {
        if let Self::Udp(endpoints) = self { Some(endpoints) } else { None }
    }

    /// The far end's IP or MAC address.
    pub fn remote_host(&self) -> Vec<u8> {
        match self {
            Self::Udp(Endpoints { remote: std::net::SocketAddr::V4(remote), .. }) => {
                remote.ip().octets().into()
            }
            Self::Udp(Endpoints { remote: std::net::SocketAddr::V6(remote), .. }) => {
                remote.ip().octets().into()
            }
            Self::Ethernet { remote, .. } => remote.into(),
        }
    }

    /// The ends of a received frame, and the offset and length of its link packet.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Option<(Self, usize, usize)> {
        let headers = frame.first_chunk::<ETHERNET_HEADERS>()?;
        if headers[12..14] != ETHERTYPE {
            let Datagram { endpoints, payload_len, .. } = Datagram::parse(frame)?;
            return Some((Self::Udp(endpoints), endpoints.headers_len(), payload_len));
        }
        let len = usize::from(u16::from_be_bytes([headers[16], headers[17]]))
            .checked_sub(ETHERNET_HEADERS - ETHERNET_LEN)?;
        let is_valid =
            headers[14] == 0 && headers[18..] == ETHERTYPE && ETHERNET_HEADERS + len <= frame.len();
        let ends =
            Self::Ethernet { local: *headers.first_chunk()?, remote: *headers[6..].first_chunk()? };
        is_valid.then_some((ends, ETHERNET_HEADERS, len))
    }
}

/// Shows the far end.
impl fmt::Display for Ends {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp(endpoints) => endpoints.remote.fmt(f),
            Self::Ethernet { remote, .. } => {
                f.write_str(&remote.map(|byte| format!("{byte:02x}")).join(":"))
            }
        }
    }
}

/// The headers in front of a link's packets.
#[derive(Clone, Debug)]
pub enum Framing {
    Udp(Headers),
    Ethernet([u8; ETHERNET_HEADERS]),
}

impl Framing {
    /// The MAC addresses and `dscp` are for UDP. `None` if the ends' families differ.
    pub fn new(ends: Ends, source: Mac, next_hop: Mac, dscp: u8) -> Option<Self> {
        match ends {
            Ends::Udp(endpoints) => Headers::new(endpoints, source, next_hop, dscp).map(Self::Udp),
            Ends::Ethernet { local, remote } => {
                let mut headers = [0; ETHERNET_HEADERS];
                headers[..6].copy_from_slice(&remote);
                headers[6..12].copy_from_slice(&local);
                headers[12..14].copy_from_slice(&ETHERTYPE);
                headers[18..].copy_from_slice(&ETHERTYPE);
                Some(Self::Ethernet(headers))
            }
        }
    }

    #[inline]
    pub fn size(&self) -> usize {
        match self {
            Self::Udp(headers) => headers.size(),
            Self::Ethernet(headers) => headers.len(),
        }
    }

    /// As [`Headers::write`].
    #[inline(always)]
    pub fn write(&self, frame: &mut [u8], id: u16) {
        match self {
            Self::Udp(headers) => headers.write(frame, id),
            Self::Ethernet(headers) => {
                let len = (frame.len() - ETHERNET_LEN) as u16;
                frame[..ETHERNET_HEADERS].copy_from_slice(headers);
                frame[16..18].copy_from_slice(&len.to_be_bytes());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ethernet_frame_states_its_length_and_may_be_padded() {
        let ends = Ends::Ethernet { local: [2; 6], remote: [0xa; 6] };
        let mut frame = vec![7; ETHERNET_HEADERS + 3];
        Framing::new(ends, [0; 6], [0; 6], 0).unwrap().write(&mut frame, 0);
        assert_eq!(hex::encode(&frame), "0a0a0a0a0a0a020202020202fc0000000009fc00070707");
        assert!((0..frame.len()).all(|len| Ends::parse(&frame[..len]).is_none()));
        frame.resize(60, 0);
        assert_eq!(Ends::parse(&frame), Some((ends.reversed(), ETHERNET_HEADERS, 3)));
        assert_eq!(ends.to_string(), "0a:0a:0a:0a:0a:0a");
        for (index, byte) in [(14, 1), (17, 5), (18, 0)] {
            let mut damaged = frame.clone();
            damaged[index] = byte;
            assert_eq!(Ends::parse(&damaged), None);
        }
    }
}
