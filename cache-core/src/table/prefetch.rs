//! Hints to the processor, where stable Rust offers them.

/// Starts to fetch the cache line at `address`, which need not be valid.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse"))]
    // SAFETY: the target has SSE. A prefetch never faults, and has no effect that a program can see.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    let _ = address;
}

/// Starts to fetch what `value` points to, if it looks like a handle such as an `Arc` or a `String`.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn prefetch_pointee<T>(value: &T) {
    #[cfg(all(target_arch = "x86_64", target_pointer_width = "64", not(miri)))]
    if std::mem::needs_drop::<T>() && align_of::<T>() == 8 && matches!(size_of::<T>(), 8..=24) {
        // A `String` or `Vec` has its capacity first. A wrong guess only wastes the hint.
        let word = std::ptr::from_ref(value).cast::<usize>();
        let word = word.wrapping_add(usize::from(size_of::<T>() == 24));
        // SAFETY: the word lies within `value`, and is aligned. It may be padding, or be written
        // through a cell, but the processor reads it whole, and it goes nowhere but to the prefetch.
        unsafe {
            std::arch::asm!(
                "mov {address}, [{word}]",
                "prefetcht0 [{address}]",
                word = in(reg) word,
                address = lateout(reg) _,
                options(nostack, preserves_flags, readonly),
            );
        }
    }
    let _ = value;
}
