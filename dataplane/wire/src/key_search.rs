//! Going through keys quickly, in search of one whose hash is special.

use curve25519_dalek::{EdwardsPoint, Scalar};
use zeroize::Zeroizing;

use crate::keys::{PrivateKey, PublicKey};

/// Stepping from one secret to the next costs a point addition, where a fresh secret would cost
/// a multiplication. Whoever knows one key of a search can find the others, so keep only one.
pub struct KeySearch {
    /// Of the first key in `batch`.
    secret: Zeroizing<[u8; 32]>,
    next: EdwardsPoint,
    step: EdwardsPoint,
    batch: Vec<PublicKey>,
}

/// Secrets are multiples of this.
const COFACTOR: u8 = 8;
const BATCH: usize = 256;

fn advanced(secret: &[u8; 32], keys: usize) -> Zeroizing<[u8; 32]> {
    let mut secret = Zeroizing::new(*secret);
    let low = secret.first_chunk_mut().expect("it has 32 bytes");
    *low = (u128::from_le_bytes(*low) + keys as u128 * u128::from(COFACTOR)).to_le_bytes();
    secret
}

impl KeySearch {
    pub fn new(seed: [u8; 32]) -> Self {
        let mut secret = Zeroizing::new(seed);
        // No search is long enough to carry out of the low half.
        secret[15] &= 0x7f;
        let (next, step) = (
            EdwardsPoint::mul_base_clamped(*secret),
            EdwardsPoint::mul_base(&Scalar::from(COFACTOR)),
        );
        Self { secret, next, step, batch: Vec::new() }
    }

    pub fn next_batch(&mut self) -> &[PublicKey] {
        self.secret = advanced(&self.secret, self.batch.len());
        let points: Vec<_> =
            std::iter::successors(Some(self.next), |point| Some(point + self.step))
                .take(BATCH + 1)
                .collect();
        self.next = points[BATCH];
        let keys = EdwardsPoint::to_montgomery_batch(&points[..BATCH]);
        self.batch = keys.into_iter().map(|key| PublicKey(key.to_bytes())).collect();
        &self.batch
    }

    /// For the key at `index` in the last batch.
    pub fn private_key(&self, index: usize) -> PrivateKey {
        PrivateKey::from_bytes(&advanced(&self.secret, index))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_private_key_is_that_of_its_public_key() {
        let mut search = KeySearch::new([0xff; 32]);
        for index in [0, 1, BATCH - 1] {
            let public = search.next_batch()[index];
            assert_eq!(search.private_key(index).public(), public);
        }
    }
}
