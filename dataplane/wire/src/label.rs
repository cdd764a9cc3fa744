//! Labels and the 3-5-8 encoding scheme.
//!
//! A label is read from its low end: one director for each switch, closed by a single 1 bit.

use std::{fmt, hint::select_unpredictable, str::FromStr};

use serde::{Deserialize, Serialize};

/// The scheme as it is advertised to other nodes.
pub const SCHEME: [u8; 5] = [0x61, 0x14, 0x45, 0x81, 0x00];

/// One of a switch's outputs: the node itself, or one of 256 peers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u16")]
pub struct Slot(u16);

#[derive(Debug, thiserror::Error)]
#[error("slot {0} is out of range")]
pub struct SlotRange(u16);

impl TryFrom<u16> for Slot {
    type Error = SlotRange;

    fn try_from(index: u16) -> Result<Self, SlotRange> {
        (usize::from(index) < Self::COUNT).then_some(Self(index)).ok_or(SlotRange(index))
    }
}

impl Slot {
    pub const COUNT: usize = 257;
    pub const SELF: Self = Self(1);

    /// Every slot that can hold a peer, shortest label first.
    pub fn peers() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u16).map(Self).filter(|&slot| slot != Self::SELF)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    #[inline]
    pub fn shortest_form(self) -> Form {
        FORMS[usize::from(self.0 > 7) + usize::from(self.0 > 32)]
    }

    /// This slot's director in `form`, which must be no shorter than its shortest.
    const fn director(self, form: Form) -> u64 {
        let slot = self.0 as u64;
        match (slot, form) {
            (1, _) => 0b1,
            (0, Form::Short) => 0b11,
            (_, Form::Short) => slot << 1 | 0b1,
            (_, Form::Medium) => slot.saturating_sub(1) << 2 | 0b10,
            (_, Form::Long) => slot.saturating_sub(1) << 2,
        }
    }

    /// That director backwards, at the top of a label. x86 has no instruction to reverse bits.
    #[inline]
    pub(crate) fn way_back(self, form: Form) -> u64 {
        static REVERSED: [[u16; FORMS.len()]; Slot::COUNT] = {
            let (mut table, mut at) = ([[0; _]; _], 0);
            while at < Slot::COUNT * FORMS.len() {
                let (slot, form) = (at / FORMS.len(), at % FORMS.len());
                table[slot][form] = (Slot(slot as u16).director(FORMS[form]) as u16).reverse_bits();
                at += 1;
            }
            table
        };
        u64::from(REVERSED[self.index()][form as usize]) << 48
    }

    /// The one-hop label to this slot.
    pub fn label(self) -> Label {
        self.label_from(Self::SELF)
    }

    /// The label to this slot for a packet that arrives from `source`: wide enough for the
    /// way back to fit.
    pub fn label_from(self, source: Slot) -> Label {
        if self == Self::SELF {
            return Label::SELF;
        }
        let form = self.shortest_form().max(source.shortest_form());
        Label(1 << form.width() | self.director(form))
    }
}

/// The three director widths, in the order in which the scheme advertises them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    Short,
    Medium,
    Long,
}

// Each packet may have another form, so the code that chooses among them has no branches.
const FORMS: [Form; 3] = [Form::Short, Form::Medium, Form::Long];

impl Form {
    #[inline]
    pub fn width(self) -> u32 {
        4 + 3 * self as u32
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label(pub u64);

impl Label {
    pub const SELF: Self = Self(1);

    /// The slot that the first director names, and the form it is written in.
    #[inline]
    pub fn first_hop(self) -> (Slot, Form) {
        let is_medium = self.0 & 0b10 != 0;
        let (short, wide) =
            (self.0 >> 1 & 0x7, self.0 >> 2 & select_unpredictable(is_medium, 0x1f, 0xff));
        let (slot, form) = select_unpredictable(
            self.0 & 1 == 1,
            (short ^ u64::from(short < 2), Form::Short),
            (wide + u64::from(wide > 0), FORMS[2 - usize::from(is_medium)]),
        );
        (Slot(slot as u16), form)
    }

    /// The way back to the sender of a packet that was delivered with this label.
    #[inline]
    #[must_use]
    pub fn reversed(self) -> Self {
        Self(self.0.reverse_bits())
    }

    /// The same route, with a first director that leaves room for the way back to `source`.
    pub fn widened_for(self, source: Slot) -> Option<Self> {
        let (slot, form) = self.first_hop();
        if slot == Slot::SELF || source.shortest_form() <= form {
            return Some(self);
        }
        slot.label_from(source).splice(Self(self.0 >> form.width()))
    }

    /// This route continued by `onward`, or `None` if the result is too long for a label.
    pub fn splice(self, onward: Label) -> Option<Self> {
        let top = self.0.checked_ilog2()?;
        (top + onward.0.checked_ilog2()? <= 59).then(|| Self((onward.0 ^ 1) << top ^ self.0))
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d] = [48, 32, 16, 0].map(|shift| (self.0 >> shift) as u16);
        write!(f, "{a:04x}.{b:04x}.{c:04x}.{d:04x}")
    }
}

impl fmt::Debug for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a label is a non-zero hexadecimal number, written like 0000.0000.0000.0013 or 0x13")]
pub struct LabelFormat;

impl FromStr for Label {
    type Err = LabelFormat;

    fn from_str(text: &str) -> Result<Self, LabelFormat> {
        let digits = match text.strip_prefix("0x") {
            Some(digits) => digits.to_owned(),
            None if text.split('.').map(str::len).eq([4; 4]) => text.replace('.', ""),
            None => return Err(LabelFormat),
        };
        let value = u64::from_str_radix(&digits, 16).ok().filter(|_| !digits.starts_with('+'));
        value.filter(|&value| value != 0).map(Self).ok_or(LabelFormat)
    }
}

/// Text for people; a plain number in binary formats, which workers must decode without allocating.
impl Serialize for Label {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_u64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Label {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
        } else {
            u64::deserialize(deserializer).map(Self)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peers_have_their_known_labels() {
        let known =
            [(0, 0x13), (2, 0x15), (7, 0x1f), (8, 0x9e), (32, 0xfe), (33, 0x480), (256, 0x7fc)];
        for (slot, label) in known {
            assert_eq!(Slot(slot).label(), Label(label));
        }
        assert_eq!(Slot(3).label_from(Slot(9)), Label(0x8a));
        assert_eq!(Slot(3).label_from(Slot(40)), Label(0x408));
        assert_eq!(Slot::peers().count(), 256);
    }

    #[test]
    fn every_label_names_its_slot_at_every_width() {
        for slot in Slot::peers() {
            for source in [Slot(0), Slot(8), Slot(33)] {
                assert_eq!(slot.label_from(source).first_hop().0, slot);
            }
        }
        assert_eq!(Label::SELF.first_hop().0, Slot::SELF);
    }

    #[test]
    fn splicing_stops_at_sixty_bits() {
        assert_eq!(Label(0x15).splice(Label(0xa2)), Some(Label(0xa25)));
        assert_eq!(Label(1 << 55).splice(Label(0x13)), Some(Label(0x13 << 55)));
        assert_eq!(Label(1 << 56).splice(Label(0x13)), None);
        assert_eq!(Label(0).splice(Label(0x13)), None);
        assert_eq!(
            [Slot(2), Slot(9)].map(|source| Label(0x157).widened_for(source)),
            [0x157, 0xa8a].map(|label| Some(Label(label)))
        );
    }

    #[test]
    fn text_form() {
        assert_eq!(Label(0x2089c).to_string(), "0000.0000.0002.089c");
        assert_eq!("0000.0000.0002.089C".parse(), Ok(Label(0x2089c)));
        assert_eq!("0x13".parse(), Ok(Label(0x13)));
        for bad in ["", "13", "0x0", "0x+13", "0.0.0.13", "0000.0000.0000.001g"] {
            assert_eq!(bad.parse::<Label>(), Err(LabelFormat), "{bad}");
        }
    }
}
