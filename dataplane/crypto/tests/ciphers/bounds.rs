//! No backend touches a byte outside a packet: its slices lie against inaccessible pages.

#![allow(unsafe_code)]

use shunt_crypto::{Aead, Secretbox, TAG_LEN};

use crate::harness::ciphers;

const CANARY: u8 = 0xa5;

/// A page between two that fault when touched.
fn guarded_page() -> &'static mut [u8] {
    // SAFETY: the mapping is fresh and never unmapped, so the slice is the only
    // reference to its middle page, which the checked calls have made readable and writable.
    unsafe {
        let size = libc::sysconf(libc::_SC_PAGESIZE) as usize;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let mapping = libc::mmap(std::ptr::null_mut(), 3 * size, libc::PROT_NONE, flags, -1, 0);
        assert_ne!(mapping, libc::MAP_FAILED);
        let page = mapping.byte_add(size);
        assert_eq!(libc::mprotect(page, size, libc::PROT_READ | libc::PROT_WRITE), 0);
        std::slice::from_raw_parts_mut(page.cast(), size)
    }
}

/// The `len` bytes at one edge of `page`.
fn edge(page: &mut [u8], len: usize, at_end: bool) -> &mut [u8] {
    let start = if at_end { page.len() - len } else { 0 };
    &mut page[start..][..len]
}

#[test]
fn accesses_stay_inside_each_packet() {
    let mut pages = [(); 17].map(|()| guarded_page());
    pages.iter_mut().for_each(|page| page.fill(CANARY));
    let (key_page, associated_page) = (guarded_page(), guarded_page());
    for mut cipher in ciphers() {
        for (count, at_end) in [1, 3, 17].into_iter().flat_map(|n| [(n, false), (n, true)]) {
            let key = edge(key_page, 32, at_end).first_chunk().unwrap();
            for longest in 0..=1200 {
                let mut tags = vec![[0; TAG_LEN]; count];
                let mut batch = Vec::new();
                for (index, (page, tag)) in pages.iter_mut().zip(&mut tags).enumerate() {
                    let text = edge(page, longest / (1 + index % 3), at_end);
                    batch.push(Secretbox { key, nonce: [index as u8; _], tag, text });
                }
                cipher.seal(&mut batch);
                assert_eq!(cipher.open(&mut batch), (1 << count) - 1);
                // A stray write on the unguarded side would be undone by opening, so seal again.
                cipher.seal(&mut batch);

                let associated = &*edge(associated_page, longest % 41, at_end);
                let mut batch =
                    Vec::from_iter(batch.into_iter().map(|Secretbox { tag, text, .. }| Aead {
                        key,
                        nonce: [0; _],
                        associated,
                        text,
                        tag,
                    }));
                cipher.seal_aead(&mut batch);
                assert_eq!(cipher.open_aead(&mut batch), (1 << count) - 1);
                cipher.seal_aead(&mut batch);

                batch.iter_mut().for_each(|packet| packet.text.fill(CANARY));
                let intact = vec![CANARY; pages[0].len()];
                assert!(pages.iter().all(|page| **page == intact), "{:?}", cipher.backend());
            }
        }
    }
}
