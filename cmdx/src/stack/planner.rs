//! The ordering rules. The compiler runs them to build the chain, and `explain()` to print it.

use super::declaration::{Change, Declaration, Kind, Op, Table};
use super::identity::{Fit, Identity};
use super::message::Message;

/// The planner has room for twice the limit, since a block may add entries before it removes
/// others.
pub(super) const CAPACITY: usize = 128;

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
    /// The block's last change that gave the entry its place, if any did.
    pub(super) placed_by: Option<usize>,
    /// The last block that moved it.
    pub(crate) moved_by: Option<&'static str>,
    /// One bit that stands for this entry in a set of entries.
    pub(super) bit: u128,
    /// The entries that its own `after:` and `before:` name.
    pub(super) after: u128,
    pub(super) before: u128,
}

/// One table of a block, resolved.
#[derive(Debug)]
pub struct Planner {
    pub(crate) items: [Item; CAPACITY],
    pub(crate) len: usize,
    /// Whether entries were lost because the table was full.
    pub(crate) overflowed: bool,
    /// The block's last change that is a mistake.
    pub(crate) last_fault: Option<usize>,
    /// The change whose mistake `message` describes.
    watched: Option<usize>,
    pub(crate) message: Message,
    bits_in_use: u128,
    /// The keys of the entries that this block's changes have matched by name alone, each with its change.
    pub(super) guesses: [(usize, u64); CAPACITY],
    pub(super) guess_count: usize,
}

impl Planner {
    /// Resolves one table. After a mistake it carries on, so that one error causes no other.
    pub const fn resolve(block: &Declaration, table: Table, watched: Option<usize>) -> Self {
        let vacant = Item {
            change: const { &Change::method("") },
            source: Source::Own(0),
            placed_by: None,
            moved_by: None,
            bit: 0,
            after: 0,
            before: 0,
        };
        let mut planner = Self {
            items: [vacant; CAPACITY],
            len: 0,
            overflowed: false,
            last_fault: None,
            watched: None,
            message: Message::new(),
            bits_in_use: 0,
            guesses: [(0, 0); CAPACITY],
            guess_count: 0,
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
        (self.last_fault, self.guess_count) = (None, 0);
        self.watched = watched;
        let mut index = 0;
        while index < self.len {
            self.items[index].source = Source::Inherited(index);
            self.items[index].placed_by = None;
            index += 1;
        }
        // Where the current statement's changes begin, if an earlier one registered a neighbour.
        // Most blocks name none, and interpreted searches are slow.
        let (mut has_automatic, mut statement) = (false, None);
        let (mut number, mut changes) = (0, block.changes);
        while let [change, rest @ ..] = changes {
            if change.kind.table() as u8 == table as u8 {
                match change.op {
                    Op::Clear => self.remove_all(u128::MAX, change.kind),
                    Op::Remove => {
                        let named = self.select(&change.subject, change.kind, 0, number);
                        self.remove_all(named, change.kind);
                    }
                    Op::Move(to) => self.relocate(change, to, number),
                    Op::RemoveAt(at) => self.remove_at(at),
                    Op::Ensure => {
                        if self.neighbours(&change.subject, 0, number) == 0 {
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
        if needs_sort {
            self.sort_around(bit, number);
        }
    }

    /// Takes the one entry that the change names out of its constraints, and places it anew.
    const fn relocate(&mut self, change: &'static Change, to: &Op, number: usize) {
        let bit = self.select(&change.subject, change.kind, 0, number);
        let name = change.subject.name;
        match bit.count_ones() {
        _ if self.is_faulty(number) => return,
        0 => return self.fault(number, &["there is no `", name, "` in this stack to move; `register!` it, or extend a stack that has it"]),
        1 => {}
        _ => return self.fault(number, &["several entries are `", name, "`, and `move:` takes one; label that one with `name:`, and give its label here"]),
    }
        let last = self.len - 1;
        self.shift(self.first(bit), last);
        self.items[last] = Item {
            after: 0,
            before: 0,
            placed_by: Some(number),
            moved_by: Some(change.stack),
            ..self.items[last]
        };
        let place = match *to {
            Op::At(at) => insertion_index(at, last),
            Op::Between(after, before) => self.constrain(last, after, before, number),
            _ => last,
        };
        self.shift(last, place);
        self.sort_around(bit, number);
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
            placed_by: Some(number),
            moved_by: None,
            bit,
            after: 0,
            before: 0,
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
                && matches!(item.fit(&change.subject), Fit::Yes)
            {
                item.change = change;
                (item.source, item.placed_by) = (Source::Own(number), Some(number));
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
        self.items[own].after |= earlier;
        self.items[own].before |= later;
        let mut place = own;
        let mut index = 0;
        while index < self.len {
            let item = &self.items[index];
            if item.bit & earlier != 0 {
                place = index + 1;
            }
            if item.bit & later != 0 && earlier == 0 && place == own {
                place = index;
            }
            index += 1;
        }
        place
    }

    /// The middleware that `after:` or `before:` means by this name: those that are it, and those that count as it.
    const fn neighbours(&mut self, name: &Identity, spared: u128, number: usize) -> u128 {
        let (mut bits, mut index) = (self.select(name, Kind::Middleware, spared, number), 0);
        while index < self.len {
            if name.is_played_by(&self.items[index].change.subject) {
                bits |= self.items[index].bit & !spared;
            }
            index += 1;
        }
        bits
    }

    /// Every entry but `own` that one of `names` matches.
    const fn bits_of(&mut self, mut names: &[Identity], own: usize, number: usize) -> u128 {
        let mut bits = 0;
        while let [name, rest @ ..] = names {
            let named = self.neighbours(name, self.items[own].bit, number);
            if named == 0 && matches!(self.items[own].fit(name), Fit::No) {
                let fix = "\"; give one `name:` with that label, or name a middleware type";
                self.fault(
                    number,
                    &["no middleware here is labelled \"", name.name, fix],
                );
            }
            (bits, names) = (bits | named, rest);
        }
        bits
    }

    const fn replace(&mut self, own: usize, old: Identity, number: usize) {
        let new = self.items[own];
        let named = self.select(&old, Kind::Middleware, new.bit, number);
        if named == 0 {
            let fix =
                "` in this stack to replace; remove `replace:`, or extend a stack that has it";
            return self.fault(number, &["there is no `", old.name, fix]);
        }
        // The old entry's bit stays, so that every constraint on it now binds the new entry.
        let target = self.first(named);
        let Item {
            bit, after, before, ..
        } = self.items[target];
        let (after, before) = ((after | new.after) & !bit, (before | new.before) & !bit);
        self.items[target] = Item {
            bit,
            after,
            before,
            ..new
        };
        let mut index = 0;
        while index < self.len {
            let item = &mut self.items[index];
            if index != target && item.after & new.bit != 0 {
                item.after |= bit;
            }
            if index != target && item.before & new.bit != 0 {
                item.before |= bit;
            }
            index += 1;
        }
        self.remove(own);
        self.remove_all(named & !bit, Kind::Middleware);
    }

    /// Removes the entries of this kind that are in the set.
    const fn remove_all(&mut self, set: u128, kind: Kind) {
        let mut index = self.len;
        while index > 0 {
            index -= 1;
            if self.items[index].bit & set != 0 && self.items[index].change.kind as u8 == kind as u8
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
    pub(super) const fn release(&mut self, bit: u128) {
        let mut index = 0;
        while index < self.len {
            let item = &mut self.items[index];
            let kept = if item.bit == bit { 0 } else { !bit };
            (item.after, item.before) = (item.after & kept, item.before & kept);
            index += 1;
        }
    }

    /// The index of the outermost entry in a set that is not empty.
    pub(super) const fn first(&self, set: u128) -> usize {
        let mut index = 0;
        while self.items[index].bit & set == 0 {
            index += 1;
        }
        index
    }

    /// Moves one entry, keeping the order of the others.
    pub(super) const fn shift(&mut self, mut from: usize, to: usize) {
        let item = self.items[from];
        while from != to {
            let next = if from < to { from + 1 } else { from - 1 };
            self.items[from] = self.items[next];
            from = next;
        }
        self.items[to] = item;
    }

    /// Whether this change is known to be a mistake.
    pub(super) const fn is_faulty(&self, number: usize) -> bool {
        matches!(self.last_fault, Some(last) if last == number)
    }

    pub(super) const fn fault(&mut self, number: usize, pieces: &[&str]) {
        self.last_fault = Some(number);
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
