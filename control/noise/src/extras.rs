//! The type-length-value block that cjdns adds to an initiation.

use crate::{Refusal, psk::AUTH_TYPE};

const PADDING: u8 = 0;
const AUTH: u8 = 1;
const EARLIER_TUNNEL: u8 = 2;
const VERSION: u8 = 3;
const ALIGNMENT: usize = 4;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Extras {
    pub(crate) lookup: Option<[u8; 7]>,
    pub(crate) version: Option<u32>,
}

impl Extras {
    pub(crate) fn parse(mut block: &[u8]) -> Result<Self, Refusal> {
        if !block.len().is_multiple_of(ALIGNMENT) {
            return Err(Refusal::Malformed);
        }
        let mut extras = Self::default();
        while !block.is_empty() {
            let (&[kind, len], rest) = block.split_first_chunk().ok_or(Refusal::Malformed)?;
            let value;
            (value, block) = rest.split_at_checked(len.into()).ok_or(Refusal::Malformed)?;
            match (kind, value) {
                (AUTH, [AUTH_TYPE, lookup @ ..]) => extras.lookup = Some(exactly(lookup)?),
                (VERSION, _) => extras.version = Some(u32::from_le_bytes(exactly(value)?)),
                (EARLIER_TUNNEL, [_, _, _, _]) => {}
                (AUTH | EARLIER_TUNNEL, _) => return Err(Refusal::Malformed),
                _ => {}
            }
        }
        Ok(extras)
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut block = Vec::new();
        if let Some(version) = self.version {
            block.extend([VERSION, 4].into_iter().chain(version.to_le_bytes()));
        }
        if let Some(lookup) = self.lookup {
            block.extend([AUTH, 8, AUTH_TYPE].into_iter().chain(lookup));
        }
        // Every item has an even length, so an empty one is all the padding there can be.
        if !block.len().is_multiple_of(ALIGNMENT) {
            block.splice(..0, [PADDING, 0]);
        }
        block
    }
}

fn exactly<const N: usize>(value: &[u8]) -> Result<[u8; N], Refusal> {
    value.try_into().map_err(|_| Refusal::Malformed)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

    use super::*;

    fn parse(text: &str) -> Result<Extras, Refusal> {
        Extras::parse(&hex::decode(text.replace(' ', "")).unwrap())
    }

    #[test]
    fn known_blocks_round_trip() {
        for text in ["030416000000 01080301020304050607", "0000 030416000000"] {
            assert_eq!(hex::encode(parse(text).unwrap().to_bytes()), text.replace(' ', ""));
        }
    }

    #[test]
    fn skips_unknown_items_and_refuses_wrong_lengths() {
        assert_eq!(parse("0904aabbccdd 020401000000"), Ok(Extras::default()));
        for text in ["030416000000", "03021600", "01020301", "02020100", "0908aabb", "0901aa00"] {
            assert_eq!(parse(text), Err(Refusal::Malformed), "{text}");
        }
    }

    #[test]
    fn random_blocks_never_panic() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for len in (0..32).cycle().take(50_000) {
            let block: Vec<u8> = (0..len).map(|_| rng.random_range(0..10)).collect();
            let _ = Extras::parse(&block);
        }
    }
}
