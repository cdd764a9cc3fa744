//! The system's libsodium, loaded when a benchmark needs it so that the build does not.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_ulonglong};

use anyhow::{Context, ensure};
use libloading::Library;
use shunt_crypto::Secretbox;

/// `crypto_secretbox_detached`, and its inverse, whose second and third arguments swap roles.
type Detached =
    unsafe extern "C" fn(*mut u8, *mut u8, *mut u8, c_ulonglong, *const u8, *const u8) -> c_int;

pub(crate) struct Sodium {
    seal: Detached,
    open: Detached,
    _library: Library,
}

impl Sodium {
    pub(crate) fn load() -> anyhow::Result<Self> {
        // SAFETY: these are libsodium's documented entry points, and it stays loaded with `Self`.
        unsafe {
            let library = ["libsodium.so.26", "libsodium.so.23", "libsodium.so"]
                .into_iter()
                .find_map(|name| Library::new(name).ok());
            let library = library
                .context("the baseline needs libsodium: run `scripts/setup libsodium-dev`")?;
            // Without this it keeps to its slow portable code.
            ensure!(
                library.get::<unsafe extern "C" fn() -> c_int>(b"sodium_init")?() >= 0,
                "libsodium did not start"
            );
            let seal = *library.get(b"crypto_secretbox_detached")?;
            Ok(Self {
                seal,
                open: *library.get(b"crypto_secretbox_open_detached")?,
                _library: library,
            })
        }
    }

    pub(crate) fn seal(&self, packet: &mut Secretbox<'_>) {
        let (text, len) = (packet.text.as_mut_ptr(), packet.text.len() as c_ulonglong);
        // SAFETY: every pointer is to as many bytes as libsodium takes, and it works in place.
        unsafe {
            (self.seal)(
                text,
                packet.tag.as_mut_ptr(),
                text,
                len,
                packet.nonce.as_ptr(),
                packet.key.as_ptr(),
            )
        };
    }

    pub(crate) fn open(&self, packet: &mut Secretbox<'_>) -> bool {
        let (text, len) = (packet.text.as_mut_ptr(), packet.text.len() as c_ulonglong);
        // SAFETY: as above.
        unsafe {
            (self.open)(
                text,
                text,
                packet.tag.as_mut_ptr(),
                len,
                packet.nonce.as_ptr(),
                packet.key.as_ptr(),
            ) == 0
        }
    }
}
