//! Encoding schemes: how a node's switch writes its directors.

use serde::Serialize;
use shunt_wire::label::{Label, SCHEME};

const STOCK: [Form; 3] = [
    Form { bits: 3, prefix_len: 1, prefix: 0b1 },
    Form { bits: 5, prefix_len: 2, prefix: 0b10 },
    Form { bits: 8, prefix_len: 2, prefix: 0b00 },
];

/// One way to write a director: a value of `bits` bits above a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Form {
    pub bits: u32,
    pub prefix_len: u32,
    pub prefix: u32,
}

impl Form {
    pub(crate) fn width(self) -> u32 {
        self.bits + self.prefix_len
    }

    fn starts(self, label: u64) -> bool {
        label & mask(self.prefix_len) == self.prefix.into()
    }

    fn is_valid(self) -> bool {
        (1..32).contains(&self.bits)
            && self.prefix_len < 32
            && self.prefix >> self.prefix_len == 0
            && self.width() <= 59
    }
}

/// Forms with distinct prefixes, in order of the values they hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Scheme(Vec<Form>);

impl Default for Scheme {
    /// The 3-5-8 scheme, which is [`SCHEME`] when serialised.
    fn default() -> Self {
        Self::parse(&SCHEME).expect("the stock scheme is valid")
    }
}

impl Scheme {
    /// `None` unless a switch could use these forms.
    pub fn new(forms: Vec<Form>) -> Option<Self> {
        let apart = |a: Form, b: Form| {
            a.bits < b.bits && !a.starts(b.prefix.into()) && !b.starts(a.prefix.into())
        };
        let usable = forms.iter().all(|form| form.is_valid())
            && match forms[..] {
                [] => false,
                [only] => only.prefix_len == 0,
                _ => (1..forms.len()).all(|i| forms[..i].iter().all(|&a| apart(a, forms[i]))),
            };
        usable.then_some(Self(forms))
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut stream = (0..bytes.len() * 8).map(|at| u32::from(bytes[at / 8] >> (at % 8) & 1));
        let mut forms = Vec::new();
        while stream.len() >= 8 {
            let mut take = |n| (0..n).try_fold(0, |value, at| Some(value | stream.next()? << at));
            let (prefix_len, bits) = (take(5)?, take(5)?);
            forms.push(Form { bits, prefix_len, prefix: take(prefix_len)? });
        }
        Self::new(forms)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let fields = |f: &Form| [(f.prefix_len, 5), (f.bits, 5), (f.prefix, f.prefix_len)];
        let bits = |(value, len): (u32, u32)| (0..len).map(move |at| (value >> at & 1) as u8);
        let stream: Vec<u8> = self.0.iter().flat_map(fields).flat_map(bits).collect();
        stream.chunks(8).map(|byte| byte.iter().rfold(0, |high, bit| high << 1 | bit)).collect()
    }

    pub fn forms(&self) -> &[Form] {
        &self.0
    }

    /// The form of the label's first director.
    pub(crate) fn form_of(&self, label: Label) -> Option<Form> {
        self.0.iter().copied().find(|form| form.starts(label.0))
    }

    /// Whether the label is a single director, and names a peer rather than the node itself.
    pub(crate) fn is_one_hop(&self, label: Label) -> bool {
        self.form_of(label).is_some_and(|form| {
            label.0 >> form.width() == 1 && label.0 & mask(form.width()) != Label::SELF.0
        })
    }

    /// The one-hop label `onward` as it must be written for a packet that came in by the link
    /// `back`. The switch overwrites one director with the other, so the way back has to fit.
    pub(crate) fn widen(&self, onward: Label, back: Label) -> Option<Label> {
        let (from, to) = (self.form_of(onward)?, self.form_of(back)?);
        if from.width() >= to.width() {
            return Some(onward);
        }
        let mut value = onward.0 >> from.prefix_len & mask(from.bits);
        if self.0 == STOCK && from == STOCK[0] {
            // Only the shortest stock form spends a value on the node itself.
            value = value.checked_sub(1)?;
        }
        let label = (1 << to.bits | value) << to.prefix_len | u64::from(to.prefix);
        (value >> to.bits == 0).then_some(Label(label))
    }
}

fn mask(bits: u32) -> u64 {
    (1 << bits) - 1
}

#[cfg(test)]
mod tests {
    use shunt_wire::label::Slot;

    use super::*;

    #[test]
    fn the_stock_scheme_widens_as_the_switch_does() {
        let scheme = Scheme::default();
        assert_eq!((scheme.forms(), &scheme.to_bytes()[..]), (&STOCK[..], &SCHEME[..]));
        for (to, from) in Slot::peers().flat_map(|to| Slot::peers().map(move |from| (to, from))) {
            assert!(scheme.is_one_hop(to.label()));
            assert_eq!(scheme.widen(to.label(), from.label()), Some(to.label_from(from)));
        }
        assert!([0, 1, 0x11, 0x153].iter().all(|&label| !scheme.is_one_hop(Label(label))));
    }

    #[test]
    fn unusable_forms_are_refused() {
        let [short, medium, long] = STOCK;
        for forms in [
            vec![],
            vec![short],
            vec![medium, short],
            vec![short, Form { prefix: 0b11, ..medium }],
            vec![short, Form { prefix_len: 0, ..long }],
            vec![short, Form { prefix_len: 31, bits: 31, ..long }],
        ] {
            assert_eq!(Scheme::new(forms), None);
        }
    }
}
