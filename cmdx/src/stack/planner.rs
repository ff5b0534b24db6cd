//! The ordering rules. The compiler runs them to build the chain, and `explain()` to print it.

use super::declaration::{Change, Declaration, Op, Table};
use super::identity::Identity;
use super::message::Message;

/// The planner has room for twice the limit, since a block may add entries before it removes
/// others.
const CAPACITY: usize = 128;

/// Where an entry came from, seen from the block being resolved.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Source {
    /// This index in the parent's finished list.
    Inherited(usize),
    /// This change of the block.
    Own(usize),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Item {
    pub(crate) change: &'static Change,
    pub(crate) source: Source,
    /// One bit that stands for this entry in `waits`.
    bit: u128,
    /// The entries that must come before this one.
    waits: u128,
}

/// One table of a block, resolved.
#[derive(Debug)]
pub struct Planner {
    pub(crate) items: [Item; CAPACITY],
    pub(crate) len: usize,
    /// Whether entries were lost because the table was full.
    pub(crate) overflowed: bool,
    /// Some change of this block is a mistake.
    pub(crate) faulty: bool,
    /// The change whose mistake `message` describes.
    watched: Option<usize>,
    pub(crate) message: Message,
    bits_in_use: u128,
}

impl Planner {
    /// Resolves one table. After a mistake it carries on, so that one error causes no other.
    pub const fn resolve(block: &Declaration, table: Table, watched: Option<usize>) -> Self {
        let vacant = Item {
            change: const { &Change::method("") },
            source: Source::Own(0),
            bit: 0,
            waits: 0,
        };
        let mut planner = Self {
            items: [vacant; CAPACITY],
            len: 0,
            overflowed: false,
            faulty: false,
            watched: None,
            message: Message::new(),
            bits_in_use: 0,
        };
        planner.apply_block(block, table, watched);
        planner
    }

    /// The entries, outermost first.
    pub fn changes(&self) -> impl Iterator<Item = &'static Change> {
        self.items[..self.len].iter().map(|item| item.change)
    }

    const fn apply_block(&mut self, block: &Declaration, table: Table, watched: Option<usize>) {
        if let Some(parent) = block.parent {
            self.apply_block(parent, table, None);
        }
        self.faulty = false;
        self.watched = watched;
        let mut index = 0;
        while index < self.len {
            self.items[index].source = Source::Inherited(index);
            index += 1;
        }
        // Where the current statement's changes begin, if an earlier one registered a neighbour.
        // Most blocks name none, and interpreted searches are slow.
        let (mut has_automatic, mut statement) = (false, None);
        let (mut number, mut changes) = (0, block.changes);
        while let [change, rest @ ..] = changes {
            if change.kind.table() as u8 == table as u8 {
                match change.op {
                    Op::Remove | Op::Clear => self.remove_matches(change, change.subject.id, 0),
                    Op::RemoveAt(at) => self.remove_at(at),
                    Op::Ensure => {
                        if self.find(change.subject.id).is_none() {
                            has_automatic = true;
                            self.create(change, number);
                        }
                    }
                    _ => self.register(change, number, statement),
                }
            }
            if has_automatic && !matches!(change.op, Op::Ensure) {
                statement = Some(number + 1);
            }
            (number, changes) = (number + 1, rest);
        }
    }

    /// Puts the entry at the end, or in the place of an automatic one, and then moves it.
    const fn register(&mut self, change: &'static Change, number: usize, statement: Option<usize>) {
        let taken_over = match statement {
            Some(statement) => self.take_over(change, number, statement),
            None => None,
        };
        let index = match taken_over {
            Some(index) => index,
            None if self.create(change, number) => self.len - 1,
            None => return,
        };
        let bit = self.items[index].bit;
        let mut needs_sort = taken_over.is_some();
        match change.op {
            Op::At(at) => self.shift(index, insertion_index(at, self.len - 1)),
            Op::Replace(old) => self.replace(index, old, number),
            Op::Between(after, before) => {
                needs_sort |= !after.is_empty() && !before.is_empty();
                let place = self.constrain(index, after, before, number);
                if taken_over.is_none() {
                    self.shift(index, place);
                }
            }
            _ => {}
        }
        if needs_sort && !self.sort(number) {
            self.release(bit);
            self.sort(number);
        }
    }

    const fn create(&mut self, change: &'static Change, number: usize) -> bool {
        if self.len == CAPACITY {
            self.overflowed = true;
            return false;
        }
        let bit = !self.bits_in_use & (self.bits_in_use + 1);
        self.bits_in_use |= bit;
        self.items[self.len] = Item {
            change,
            source: Source::Own(number),
            bit,
            waits: 0,
        };
        self.len += 1;
        true
    }

    const fn take_over(
        &mut self,
        change: &'static Change,
        number: usize,
        statement: usize,
    ) -> Option<usize> {
        let mut index = 0;
        while index < self.len {
            let item = &mut self.items[index];
            if matches!(item.source, Source::Own(earlier) if earlier < statement)
                && matches!(item.change.op, Op::Ensure)
                && item.change.subject.id == change.subject.id
            {
                item.change = change;
                item.source = Source::Own(number);
                return Some(index);
            }
            index += 1;
        }
        None
    }

    /// Binds the entry at `own` to its neighbours, and gives the index where a new one belongs.
    const fn constrain(
        &mut self,
        own: usize,
        after: &[Identity],
        before: &[Identity],
        number: usize,
    ) -> usize {
        let earlier = self.bits_of(after, own, number);
        let later = self.bits_of(before, own, number);
        self.items[own].waits |= earlier;
        let bit = self.items[own].bit;
        let mut place = own;
        let mut index = 0;
        while index < self.len {
            let item = &mut self.items[index];
            if item.bit & earlier != 0 {
                place = index + 1;
            }
            if item.bit & later != 0 {
                item.waits |= bit;
                if earlier == 0 && place == own {
                    place = index;
                }
            }
            index += 1;
        }
        place
    }

    /// Every entry but `own` that one of `names` matches.
    const fn bits_of(&mut self, mut names: &[Identity], own: usize, number: usize) -> u128 {
        let mut bits = 0;
        while let [name, rest @ ..] = names {
            let mut found = false;
            let mut index = 0;
            while index < self.len {
                if self.items[index].change.answers_to(name.id) {
                    found = true;
                    bits |= self.items[index].bit;
                }
                index += 1;
            }
            if !found {
                let fix = "\"; give one `name:` with that label, or name a middleware type";
                self.fault(
                    number,
                    &["no middleware here is labelled \"", name.name, fix],
                );
            }
            names = rest;
        }
        bits & !self.items[own].bit
    }

    const fn replace(&mut self, own: usize, old: Identity, number: usize) {
        let new = self.items[own];
        let mut target = 0;
        while target < self.len && (target == own || !self.items[target].change.answers_to(old.id))
        {
            target += 1;
        }
        if target == self.len {
            let fix =
                "` in this stack to replace; remove `replace:`, or extend a stack that has it";
            return self.fault(number, &["there is no `", old.name, fix]);
        }
        // The old entry's bit stays, so that every constraint on it now binds the new entry.
        let bit = self.items[target].bit;
        let waits = (self.items[target].waits | new.waits) & !bit;
        self.items[target] = Item { bit, waits, ..new };
        let mut index = 0;
        while index < self.len {
            if index != target && self.items[index].waits & new.bit != 0 {
                self.items[index].waits |= bit;
            }
            index += 1;
        }
        self.remove(own);
        self.remove_matches(new.change, old.id, bit);
    }

    const fn remove_matches(&mut self, change: &Change, key: u64, spared: u128) {
        let mut index = self.len;
        while index > 0 {
            index -= 1;
            let item = &self.items[index];
            if (matches!(change.op, Op::Clear) || item.change.answers_to(key))
                && item.change.kind as u8 == change.kind as u8
                && item.bit != spared
            {
                self.remove(index);
            }
        }
    }

    const fn remove_at(&mut self, at: i64) {
        let index = if at < 0 { at + self.len as i64 } else { at };
        if index >= 0 && index < self.len as i64 {
            self.remove(index as usize);
        }
    }

    const fn remove(&mut self, index: usize) {
        let bit = self.items[index].bit;
        self.shift(index, self.len - 1);
        self.len -= 1;
        self.bits_in_use &= !bit;
        self.release(bit);
    }

    /// Drops every constraint that involves the entry with this bit.
    const fn release(&mut self, bit: u128) {
        let mut index = 0;
        while index < self.len {
            let item = &mut self.items[index];
            item.waits = if item.bit == bit {
                0
            } else {
                item.waits & !bit
            };
            index += 1;
        }
    }

    const fn find(&self, key: u64) -> Option<usize> {
        let mut index = 0;
        while index < self.len {
            if self.items[index].change.subject.id == key {
                return Some(index);
            }
            index += 1;
        }
        None
    }

    /// Moves one entry, keeping the order of the others.
    const fn shift(&mut self, mut from: usize, to: usize) {
        let item = self.items[from];
        while from != to {
            let next = if from < to { from + 1 } else { from - 1 };
            self.items[from] = self.items[next];
            from = next;
        }
        self.items[to] = item;
    }

    /// Repeatedly takes the first entry whose constraints are met. False on a cycle.
    const fn sort(&mut self, number: usize) -> bool {
        let mut placed = 0;
        let mut done = 0;
        while done < self.len {
            let mut ready = done;
            while self.items[ready].waits & !placed != 0 {
                ready += 1;
                if ready == self.len {
                    self.report_cycle(done, placed, number);
                    return false;
                }
            }
            placed |= self.items[ready].bit;
            self.shift(ready, done);
            done += 1;
        }
        true
    }

    const fn report_cycle(&mut self, stuck: usize, placed: u128, number: usize) {
        // An entry may only wait on the cycle, so walk until one repeats: that one is a member.
        let (mut start, mut seen) = (stuck, 0);
        while seen & self.items[start].bit == 0 {
            seen |= self.items[start].bit;
            start = self.blocker(start, placed);
        }
        let first = self.items[start].change.subject.name;
        self.fault(number, &["the order has a cycle: `", first, "`"]);
        let (mut member, mut link) = (start, " must come after `");
        loop {
            member = self.blocker(member, placed);
            self.fault(number, &[link, self.items[member].change.subject.name, "`"]);
            link = ", which must come after `";
            if member == start {
                return self.fault(number, &["; remove one `before:` or `after:`"]);
            }
        }
    }

    const fn blocker(&self, waiting: usize, placed: u128) -> usize {
        let mut index = 0;
        while self.items[index].bit & self.items[waiting].waits & !placed == 0 {
            index += 1;
        }
        index
    }

    const fn fault(&mut self, number: usize, pieces: &[&str]) {
        self.faulty = true;
        if matches!(self.watched, Some(watched) if watched == number) {
            self.message.push(pieces);
        }
    }
}

/// `-1` appends, and an index out of range clamps.
const fn insertion_index(at: i64, len: usize) -> usize {
    let index = if at < 0 { at + len as i64 + 1 } else { at };
    if index < 0 {
        0
    } else if index > len as i64 {
        len
    } else {
        index as usize
    }
}
