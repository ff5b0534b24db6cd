//! The recent runs of a circuit, counted with no lock.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const SLICES: u64 = 10;
const COUNT_BITS: u32 = 20;
const MOST: u64 = (1 << COUNT_BITS) - 1;
const NUMBERS: u64 = 1 << (64 - 2 * COUNT_BITS);

/// A ring of slices. Each packs its number, its runs and its faults in one word.
#[derive(Debug, Default)]
pub(super) struct Window {
    origin: OnceLock<Instant>,
    slices: [AtomicU64; SLICES as usize],
}

fn unpack(word: u64) -> (u64, u64, u64) {
    (
        word >> (2 * COUNT_BITS),
        (word >> COUNT_BITS) & MOST,
        word & MOST,
    )
}

impl Window {
    fn slice_number(&self, length: Duration) -> u64 {
        let now = crate::now();
        let elapsed = now.saturating_duration_since(*self.origin.get_or_init(|| now));
        (elapsed.as_nanos() * u128::from(SLICES) / length.as_nanos()) as u64
    }

    pub(super) fn add(&self, length: Duration, is_fault: bool) {
        let number = self.slice_number(length);
        let _ = self.slices[(number % SLICES) as usize].fetch_update(Relaxed, Relaxed, |word| {
            let (runs, faults) = match unpack(word) {
                (own, ..) if own != number % NUMBERS => (0, 0),
                (_, MOST, faults) => (MOST / 2, faults / 2),
                (_, runs, faults) => (runs, faults),
            };
            Some(
                (number << (2 * COUNT_BITS))
                    | ((runs + 1) << COUNT_BITS)
                    | (faults + u64::from(is_fault)),
            )
        });
    }

    /// The runs and the faults.
    pub(super) fn totals(&self, length: Duration) -> (u64, u64) {
        let number = self.slice_number(length);
        let slices = self.slices.iter().map(|slice| unpack(slice.load(Relaxed)));
        let recent = slices.filter(|(own, ..)| number.wrapping_sub(*own) % NUMBERS < SLICES);
        recent.fold((0, 0), |(all, failed), (_, runs, faults)| {
            (all + runs, failed + faults)
        })
    }

    pub(super) fn clear(&self) {
        self.slices.iter().for_each(|slice| slice.store(0, Relaxed));
    }
}
