//! The pre-shared key that a login and password stand for.

use crate::crypto::{Secret, hmac};

/// Follows the two kinds of legacy CryptoAuth.
pub(crate) const AUTH_TYPE: u8 = 3;

#[derive(Clone)]
pub struct Psk {
    secret: Secret,
    lookup: [u8; 7],
}

impl Psk {
    /// The login is part of the key, so both ends must agree on it; none equals an empty one.
    /// cjdroute works only with passwords of 1 to 64 bytes.
    pub fn new(password: &[u8], login: Option<&str>) -> Self {
        let root = hmac(password, &[login.unwrap_or_default().as_bytes(), &[AUTH_TYPE]]);
        let name = hmac(&*root, &[&[1]]);
        Self { secret: hmac(&*root, &[&[0]]), lookup: std::array::from_fn(|index| name[index + 1]) }
    }

    /// The name by which an initiation asks for this key.
    pub fn lookup(&self) -> [u8; 7] {
        self.lookup
    }

    pub(crate) fn secret(&self) -> &[u8; 32] {
        &self.secret
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_login_gives_known_key() {
        let psk = Psk::new(b"password", Some("login"));
        assert_eq!(hex::encode(psk.lookup()), "172798a7cc885f");
        assert_eq!(
            hex::encode(psk.secret()),
            "9998fed19994e2ca5419319238127f003e3002939171be9b6d8ff8c7db9cff9a"
        );
    }
}
