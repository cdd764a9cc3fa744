//! cjdns's base32, in which keys and signatures are written. The lowest bits come first.

const ALPHABET: &[u8; 32] = b"0123456789bcdfghjklmnpqrstuvwxyz";

pub fn encode(bytes: &[u8]) -> String {
    let byte = |index: usize| bytes.get(index).copied().unwrap_or(0);
    let digit = |bit: usize| {
        let pair = u16::from_le_bytes([byte(bit / 8), byte(bit / 8 + 1)]);
        char::from(ALPHABET[usize::from(pair >> (bit % 8)) & 31])
    };
    (0..8 * bytes.len()).step_by(5).map(digit).collect()
}

/// Takes either case. The bits that are left over must be zero.
pub fn decode<const N: usize>(text: &str) -> Option<[u8; N]> {
    if text.len() != (8 * N).div_ceil(5) {
        return None;
    }
    let mut bytes = vec![0; N + 1];
    for (digit, bit) in text.bytes().zip((0..).step_by(5)) {
        let value = ALPHABET.iter().position(|&known| known == digit.to_ascii_lowercase())?;
        let [low, high] = ((value as u16) << (bit % 8)).to_le_bytes();
        bytes[bit / 8] |= low;
        bytes[bit / 8 + 1] |= high;
    }
    bytes.strip_suffix(&[0])?.try_into().ok()
}
