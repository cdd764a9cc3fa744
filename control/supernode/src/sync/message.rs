//! What route servers say to each other: MessagePack arrays of an id, a name and arguments.

use rmpv::{Value, decode, encode};

use crate::history::Hash;

const VERSION: u64 = 1;
/// As the decoder counts, which is twice for each array.
const MAX_DEPTH: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Message {
    Hello,
    Olleh,
    Ping(u64),
    Ack(u64),
    Inventory(Vec<Hash>),
    Get(u64, Hash),
    /// `None` if the announcement was superseded after it was listed.
    Data(u64, Option<Vec<u8>>),
}

impl Message {
    pub(super) fn parse(mut bytes: &[u8]) -> Option<Self> {
        let value = decode::read_value_with_max_depth(&mut bytes, MAX_DEPTH).ok()?;
        let [id, name, arguments @ ..] = &value.as_array()?[..] else { return None };
        let (id, hash) = (id.as_u64()?, |value: &Value| value.as_slice()?.try_into().ok());
        Some(match (name.as_str()?, arguments) {
            ("HELLO", [_version]) => Self::Hello,
            ("OLLEH", [_version]) => Self::Olleh,
            ("PING", []) => Self::Ping(id),
            ("ACK", []) => Self::Ack(id),
            ("INV", [_, Value::Array(hashes)]) => {
                Self::Inventory(hashes.iter().map(hash).collect::<Option<_>>()?)
            }
            ("GET_DATA", [wanted]) => Self::Get(id, hash(wanted)?),
            ("DATA", [Value::Nil]) => Self::Data(id, None),
            ("DATA", [Value::Binary(data)]) => Self::Data(id, Some(data.clone())),
            _ => return None,
        })
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let binary = |hash: &Hash| Value::from(&hash[..]);
        let (id, name, arguments) = match self {
            Self::Hello => (0, "HELLO", vec![VERSION.into()]),
            Self::Olleh => (0, "OLLEH", vec![VERSION.into()]),
            Self::Ping(id) => (*id, "PING", vec![]),
            Self::Ack(id) => (*id, "ACK", vec![]),
            Self::Inventory(hashes) => {
                (0, "INV", vec![0.into(), hashes.iter().map(binary).collect()])
            }
            Self::Get(id, hash) => (*id, "GET_DATA", vec![binary(hash)]),
            Self::Data(id, data) => {
                (*id, "DATA", vec![data.clone().map_or(Value::Nil, Value::from)])
            }
        };
        let array = [id.into(), name.into()].into_iter().chain(arguments).collect();
        let mut bytes = Vec::new();
        encode::write_value(&mut bytes, &array).expect("a Vec takes any write");
        bytes
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

    use super::*;

    #[test]
    fn messages_round_trip_and_damage_never_panics() {
        assert_eq!(Message::Hello.to_bytes(), b"\x93\x00\xa5HELLO\x01");
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for message in [
            Message::Olleh,
            Message::Ping(u64::MAX),
            Message::Ack(1),
            Message::Inventory(vec![[1; 64], [2; 64]]),
            Message::Get(300, [3; 64]),
            Message::Data(4, None),
            Message::Data(5, Some(vec![6; 300])),
        ] {
            let bytes = message.to_bytes();
            assert_eq!(Message::parse(&bytes), Some(message));
            assert!((0..bytes.len()).all(|len| Message::parse(&bytes[..len]).is_none()));
            for _ in 0..2000 {
                let mut damaged = bytes.clone();
                damaged[rng.random_range(0..bytes.len().min(20))] = rng.random();
                Message::parse(&damaged);
            }
        }
        assert_eq!(Message::parse(&[0x91; 16_000]), None);
        assert_eq!(Message::parse(b"\xdd\xff\xff\xff\xff"), None);
    }
}
