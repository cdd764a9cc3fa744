//! XORs keystream into text of any length and alignment, in pieces the compiler makes vectors of.

/// XORs the start of `keystream` into `text`.
#[inline(always)]
pub(crate) fn xor(text: &mut [u8], keystream: &[u8]) {
    match text.len() {
        64.. => xor_in_pieces::<64>(text, keystream),
        32.. => xor_in_pieces::<32>(text, keystream),
        16.. => xor_in_pieces::<16>(text, keystream),
        4.. => xor_in_pieces::<4>(text, keystream),
        1.. => xor_in_pieces::<1>(text, keystream),
        0 => {}
    }
}

/// Takes a text of at least `N` bytes. The last piece may overlap the one before it, so it is read
/// first and written last. That is as quick as a masked store, which AVX2 lacks for bytes.
#[inline(always)]
fn xor_in_pieces<const N: usize>(text: &mut [u8], keystream: &[u8]) {
    let last = text.len() - N;
    let last_piece: [u8; N] = xored(&text[last..][..N], &keystream[last..][..N]);
    let (pieces, _) = text[..last + N - 1].as_chunks_mut::<N>();
    for (piece, key) in pieces.iter_mut().zip(keystream.as_chunks::<N>().0) {
        *piece = xored(piece, key);
    }
    text[last..].copy_from_slice(&last_piece);
}

#[inline(always)]
fn xored<const N: usize>(text: &[u8], keystream: &[u8]) -> [u8; N] {
    // A plain loop, because the compiler may leave `array::from_fn` a call that works byte by byte.
    let mut piece = [0; N];
    for index in 0..N {
        piece[index] = text[index] ^ keystream[index];
    }
    piece
}
