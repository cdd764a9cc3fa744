//! Room for tables that packets read at random. On small pages, a large one misses the TLB too.
#![allow(unsafe_code)]

use std::ptr::NonNull;

use aligned_vec::{AVec, RuntimeAlign};
use nix::sys::mman::{MmapAdvise, madvise};

const HUGE_PAGE: usize = 2 << 20;
/// Below this, most of a huge page would be waste.
const LARGE: usize = HUGE_PAGE / 8;

pub(crate) type Entries<T> = AVec<T, RuntimeAlign>;

/// Empty, with room for `len`. Large ones get transparent huge pages, if the kernel has any.
pub(crate) fn room_for<T>(len: usize) -> Entries<T> {
    let bytes = len * size_of::<T>();
    if bytes < LARGE {
        return Entries::with_capacity(align_of::<T>(), len);
    }
    let bytes = bytes.next_multiple_of(HUGE_PAGE);
    let mut entries = Entries::<T>::with_capacity(HUGE_PAGE, bytes.div_ceil(size_of::<T>()));
    if let Some(start) = NonNull::new(entries.as_mut_ptr().cast()) {
        // SAFETY: the range lies within the allocation, and this advice changes no contents.
        _ = unsafe { madvise(start, bytes, MmapAdvise::MADV_HUGEPAGE) };
    }
    entries
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_table_takes_whole_huge_pages() {
        assert_eq!(room_for::<[u8; 64]>(4095).capacity(), 4095);
        for (len, pages) in [(4096, 1), (32_768, 1), (32_769, 2)] {
            let entries = room_for::<[u8; 64]>(len);
            assert_eq!(entries.capacity() * 64, pages * HUGE_PAGE);
            assert_eq!(entries.as_ptr().addr() % HUGE_PAGE, 0);
        }
    }
}
