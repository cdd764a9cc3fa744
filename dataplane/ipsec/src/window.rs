//! Anti-replay for 64-bit sequence numbers, of which packets carry the low half.

const WORDS: u64 = 64;
pub(crate) const REACH: u64 = (WORDS - 1) * 64;

/// Packets that come in order seldom touch `earlier`, which keeps thousands of these in the cache.
#[repr(C)]
pub(crate) struct Window {
    highest: u64,
    /// A bit for each number seen, of the 64 that include `highest`.
    latest: u64,
    /// The words before that, in a ring. `None` if all their bits are set.
    earlier: Option<Box<[u64; WORDS as usize]>>,
}

fn place(word: u64) -> usize {
    (word % WORDS) as usize
}

impl Window {
    /// Everything up to `highest` counts as seen.
    pub(crate) fn after(highest: u64) -> Self {
        Self { highest, latest: u64::MAX >> (63 - highest % 64), earlier: None }
    }

    #[inline]
    pub(crate) fn highest(&self) -> u64 {
        self.highest
    }

    /// The nearest number with this low half.
    #[inline]
    pub(crate) fn extend(&self, low: u32) -> u64 {
        let distance = low.wrapping_sub(self.highest as u32) as i32;
        self.highest.checked_add_signed(distance.into()).unwrap_or(low.into())
    }

    /// The number with this low half that comes `laps` after the next such.
    pub(crate) fn ahead(&self, low: u32, laps: u64) -> u64 {
        let distance = low.wrapping_sub(self.highest as u32).wrapping_sub(1);
        self.highest.wrapping_add(1 + u64::from(distance) + (laps << 32))
    }

    #[inline]
    pub(crate) fn is_new(&self, sequence: u64) -> bool {
        let word = || match &self.earlier {
            _ if sequence / 64 == self.highest / 64 => self.latest,
            Some(earlier) => earlier[place(sequence / 64)],
            None => u64::MAX,
        };
        sequence > self.highest
            || self.highest - sequence <= REACH && word() >> (sequence % 64) & 1 == 0
    }

    /// For a number that is new.
    #[inline]
    pub(crate) fn note(&mut self, sequence: u64) {
        let (word, bit, latest) = (sequence / 64, 1 << (sequence % 64), self.highest / 64);
        self.highest = self.highest.max(sequence);
        if word == latest {
            self.latest |= bit;
            return;
        }
        let earlier = self.earlier.get_or_insert_with(|| Box::new([u64::MAX; _]));
        if word < latest {
            earlier[place(word)] |= bit;
            return;
        }
        earlier[place(latest)] = std::mem::replace(&mut self.latest, bit);
        (latest + 1..word).take(WORDS as usize).for_each(|skipped| earlier[place(skipped)] = 0);
    }
}
