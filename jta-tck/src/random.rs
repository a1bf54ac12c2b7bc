//! Seeded choices, and names that no other run has.

use std::hash::{BuildHasher, RandomState};
use std::process;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::SystemTime;

/// SplitMix64. It is spelled out so that a seed means the same in every version.
pub(crate) struct Random(pub(crate) u64);

impl Random {
    pub(crate) fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    pub(crate) fn below(&mut self, bound: usize) -> usize {
        (self.next() % bound as u64) as usize
    }
}

/// How many bytes all the names of one process have in common.
pub(crate) const PROCESS_PREFIX: usize = 11;

/// `tck` and sixteen hexadecimal digits.
pub(crate) fn fresh_name() -> String {
    static FIRST: LazyLock<u64> =
        LazyLock::new(|| RandomState::new().hash_one((process::id(), SystemTime::now())));
    static MADE: AtomicU32 = AtomicU32::new(0);
    format!("tck{:016x}", *FIRST ^ u64::from(MADE.fetch_add(1, Ordering::Relaxed)))
}
