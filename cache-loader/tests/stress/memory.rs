//! Whether the heap stays flat over a long run.
//!
//! It counts the bytes that are allocated. Resident memory would also count what the allocator, or
//! a sanitizer's quarantine, keeps back.

use std::alloc::System;

use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const PARTS: usize = 10;
/// The caches' contents are random, and their lists keep the largest capacity that they have had.
const TOLERANCE: f64 = 0.05;

/// The most that the heap held between cycles, in each tenth of the run.
pub struct Readings([usize; PARTS]);

impl Readings {
    pub fn new() -> Self {
        Self([0; PARTS])
    }

    /// Reads the heap when this `share` of the run has passed.
    pub fn take(&mut self, share: f64) {
        let stats = ALLOCATOR.stats();
        let peak = &mut self.0[((share * PARTS as f64) as usize).min(PARTS - 1)];
        *peak = (stats.bytes_allocated - stats.bytes_deallocated).max(*peak);
    }

    pub fn assert_flat(&self) {
        let kibibytes = self.0.map(|bytes| bytes / 1024);
        let summary = format!("peak heap in each tenth of the run, in KiB: {kibibytes:?}");
        assert!(
            !self.0.contains(&0),
            "too few cycles to judge memory: raise STRESS_SECONDS ({summary})"
        );
        let peak = |parts: &[usize]| parts.iter().copied().max().unwrap() as f64;
        let (first, second) = self.0.split_at(PARTS / 2);
        let growth = peak(second) / peak(first) - 1.0;
        let summary = format!("{summary}; second half {:+.1}%", 100.0 * growth);
        assert!(growth <= TOLERANCE, "memory grows: {summary}");
        println!("memory is flat: {summary}");
    }
}
