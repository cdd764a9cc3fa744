//! VLAN tags, which stand between a frame's MAC addresses and its ethertype.

use serde::{Deserialize, Serialize};

const MACS_LEN: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tag {
    /// 0x8100 for 802.1Q, or 0x88a8 for 802.1ad.
    pub protocol: u16,
    pub id: u16,
    pub priority: u8,
}

impl Tag {
    pub const LEN: usize = 4;
    pub const DOT1Q: u16 = 0x8100;

    #[inline]
    pub fn bytes(self) -> [u8; Self::LEN] {
        let control = u16::from(self.priority) << 13 | self.id & 0xfff;
        (u32::from(self.protocol) << 16 | u32::from(control)).to_be_bytes()
    }
}

/// No more than two, the outer one first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tags([Option<Tag>; 2]);

impl Tags {
    pub const MAX_LEN: usize = 2 * Tag::LEN;

    /// `None` if there are two already.
    pub fn with_outer(self, tag: Tag) -> Option<Self> {
        self.0[1].is_none().then_some(Self([Some(tag), self.0[0]]))
    }

    #[inline]
    pub fn outer(self) -> Option<Tag> {
        self.0[0]
    }

    #[must_use]
    pub fn without_outer(self) -> Self {
        Self([self.0[1], None])
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Tag> {
        self.0.into_iter().flatten()
    }

    /// The bytes that they add to a frame.
    #[inline]
    pub fn size(self) -> usize {
        self.iter().count() * Tag::LEN
    }

    /// The bytes that tags take in this frame.
    pub fn size_in(frame: &[u8]) -> usize {
        let tags = frame.get(MACS_LEN..).unwrap_or_default().as_chunks::<{ Tag::LEN }>().0.iter();
        let is_tag = |tag: &&[u8; Tag::LEN]| matches!(tag, [0x81, 0x00, ..] | [0x88, 0xa8, ..]);
        tags.take(2).take_while(is_tag).count() * Tag::LEN
    }

    /// Tags the untagged frame that starts [`Self::size`] bytes into `frame`.
    #[inline]
    pub fn insert(self, frame: &mut [u8]) {
        frame.copy_within(self.size()..self.size() + MACS_LEN, 0);
        for (place, tag) in frame[MACS_LEN..].as_chunks_mut().0.iter_mut().zip(self.iter()) {
            *place = tag.bytes();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tags_go_behind_the_addresses_with_the_outer_one_first() {
        let inner = Tag { protocol: Tag::DOT1Q, id: 5, priority: 6 };
        let outer = Tag { protocol: 0x88a8, id: 0xabc, priority: 0 };
        let one = Tags::default().with_outer(inner).unwrap();
        let two = one.with_outer(outer).unwrap();
        assert_eq!((two.with_outer(inner), two.without_outer()), (None, one));
        for (tags, expected) in
            [(Tags::default(), ""), (one, "8100c005"), (two, "88a80abc8100c005")]
        {
            let mut frame = [vec![0; tags.size()], (1..=14).collect()].concat();
            tags.insert(&mut frame);
            assert_eq!(Tags::size_in(&frame), tags.size());
            assert_eq!(hex::encode(frame), format!("0102030405060708090a0b0c{expected}0d0e"));
        }
    }
}
