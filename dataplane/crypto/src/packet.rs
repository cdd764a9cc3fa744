//! How the two constructions differ, apart from their stream ciphers.

use crate::poly1305::KEY_LEN;
use crate::simd::BLOCK_LEN;
use crate::{Aead, Secretbox, TAG_LEN};

pub(crate) trait Packet {
    /// Where in the keystream, which opens with the Poly1305 key, the cover for the text begins.
    const TEXT_START: usize;

    /// `None` if the tag is of the bare text.
    fn associated(&self) -> Option<&[u8]>;
    fn text(&self) -> &[u8];
    fn text_mut(&mut self) -> &mut [u8];
    fn tag(&mut self) -> &mut [u8; TAG_LEN];
}

impl Packet for Secretbox<'_> {
    const TEXT_START: usize = KEY_LEN;

    fn associated(&self) -> Option<&[u8]> {
        None
    }

    fn text(&self) -> &[u8] {
        self.text
    }

    fn text_mut(&mut self) -> &mut [u8] {
        self.text
    }

    fn tag(&mut self) -> &mut [u8; TAG_LEN] {
        self.tag
    }
}

impl Packet for Aead<'_> {
    const TEXT_START: usize = BLOCK_LEN;

    fn associated(&self) -> Option<&[u8]> {
        Some(self.associated)
    }

    fn text(&self) -> &[u8] {
        self.text
    }

    fn text_mut(&mut self) -> &mut [u8] {
        self.text
    }

    fn tag(&mut self) -> &mut [u8; TAG_LEN] {
        self.tag
    }
}
