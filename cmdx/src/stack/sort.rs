//! Sorting a table by its `before:` and `after:` constraints.

use super::planner::{CAPACITY, Planner};

/// For each entry, by the position of its bit, the entries that must come before it.
struct Waits([u128; CAPACITY]);

impl Waits {
    const fn new(planner: &Planner) -> Self {
        let (mut waits, mut index) = ([0; CAPACITY], 0);
        while index < planner.len {
            let item = &planner.items[index];
            waits[item.bit.trailing_zeros() as usize] |= item.after;
            let mut later = item.before;
            while later != 0 {
                waits[later.trailing_zeros() as usize] |= item.bit;
                later &= later - 1;
            }
            index += 1;
        }
        Self(waits)
    }

    const fn of(&self, bit: u128) -> u128 {
        self.0[bit.trailing_zeros() as usize]
    }
}

impl Planner {
    /// Sorts the table. A cycle is a mistake of this change, whose entry has the `bit`.
    pub(super) const fn sort_around(&mut self, bit: u128, number: usize) {
        if !self.sort(number) {
            self.release(bit);
            self.sort(number);
        }
    }

    /// Repeatedly takes the first entry whose constraints are met. False on a cycle.
    const fn sort(&mut self, number: usize) -> bool {
        let (waits, mut placed, mut done) = (Waits::new(self), 0, 0);
        while done < self.len {
            let mut ready = done;
            while waits.of(self.items[ready].bit) & !placed != 0 {
                ready += 1;
                if ready == self.len {
                    self.report_cycle(&waits, done, placed, number);
                    return false;
                }
            }
            placed |= self.items[ready].bit;
            self.shift(ready, done);
            done += 1;
        }
        true
    }

    const fn report_cycle(&mut self, waits: &Waits, stuck: usize, placed: u128, number: usize) {
        // An entry may only wait on the cycle, so walk until one repeats: that one is a member.
        let (mut start, mut seen) = (stuck, 0);
        while seen & self.items[start].bit == 0 {
            seen |= self.items[start].bit;
            start = self.first(waits.of(self.items[start].bit) & !placed);
        }
        let first = self.items[start].change.subject.name;
        self.fault(number, &["the order has a cycle: `", first, "`"]);
        let (mut member, mut link) = (start, " must come after `");
        loop {
            member = self.first(waits.of(self.items[member].bit) & !placed);
            self.fault(number, &[link, self.items[member].change.subject.name, "`"]);
            link = ", which must come after `";
            if member == start {
                return self.fault(number, &["; remove one `before:` or `after:`"]);
            }
        }
    }
}
