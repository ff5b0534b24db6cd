//! A resolved table, as the const arguments of [`edit`](super::edit), and the checks on it.
//!
//! Each const argument costs compile time, so a plan is told as changes to the parent's list:
//! which entries stay, where each new one goes and, only if a sort may move inherited entries,
//! a full permutation.

use super::MAX_ENTRIES;
use super::declaration::{Declaration, Table};
use super::message::Message;
use super::naming::LABEL_IT;
use super::planner::{Planner, Source};

/// The position of an entry that is not in the list.
pub const ABSENT: u8 = u8::MAX;

macro_rules! positions {
    ($($name:ident)*) => {
        /// One position for each entry, as fields: the compiler checks those twice as fast as indexes.
        #[derive(Debug)]
        pub struct Positions($(#[doc = stringify!($name)] pub u8),*);

        impl Positions {
            const fn new([$($name),*]: [u8; MAX_ENTRIES]) -> Self {
                Self($($name),*)
            }

            /// The positions, in order.
            pub const fn to_array(&self) -> [u8; MAX_ENTRIES] {
                let Self($($name),*) = *self;
                [$($name),*]
            }
        }
    };
}

positions! {
    p0 p1 p2 p3 p4 p5 p6 p7 p8 p9 p10 p11 p12 p13 p14 p15
    p16 p17 p18 p19 p20 p21 p22 p23 p24 p25 p26 p27 p28 p29 p30 p31
    p32 p33 p34 p35 p36 p37 p38 p39 p40 p41 p42 p43 p44 p45 p46 p47
    p48 p49 p50 p51 p52 p53 p54 p55 p56 p57 p58 p59 p60 p61 p62 p63
}

/// The changes that turn a parent's table into that of a block of `CHANGES` changes.
#[derive(Debug)]
pub struct Plan<const CHANGES: usize> {
    /// One bit for each inherited entry that stays, lowest first.
    pub kept: [u8; MAX_ENTRIES / 8],
    /// For each change, where its entry is inserted, when they are inserted from top to bottom.
    pub places: [u8; CHANGES],
    /// For each final position, the entry's index after those insertions.
    pub order: Positions,
    /// For each change, the key of the entry that the planner has guessed it to mean, or zero.
    pub guesses: [u64; CHANGES],
    table: Table,
    faulty: bool,
}

impl<const CHANGES: usize> Plan<CHANGES> {
    /// Plans one table of a block.
    pub const fn new(block: &Declaration, table: Table) -> Self {
        let planner = Planner::resolve(block, table, None);
        let mut plan = Self {
            kept: [0; MAX_ENTRIES / 8],
            places: [ABSENT; CHANGES],
            order: Positions::new([ABSENT; MAX_ENTRIES]),
            table,
            faulty: planner.last_fault.is_some(),
            guesses: [0; CHANGES],
        };
        let mut guesses = planner.guesses.split_at(planner.guess_count).0;
        while let [(change, key), rest @ ..] = guesses {
            (plan.guesses[*change], guesses) = (*key, rest);
        }
        if planner.len <= MAX_ENTRIES {
            plan.encode(&planner);
        }
        plan
    }

    const fn encode(&mut self, planner: &Planner) {
        let mut kept = 0_u64;
        let mut order = [ABSENT; MAX_ENTRIES];
        let mut inherited_slots = [0; MAX_ENTRIES];
        let mut own_changes = [0; MAX_ENTRIES];
        let (mut inherited, mut own) = (0, 0);
        while inherited + own < planner.len {
            let position = inherited + own;
            match planner.items[position].source {
                Source::Inherited(index) if index >= MAX_ENTRIES => return,
                Source::Inherited(index) => {
                    kept |= 1 << index;
                    inherited_slots[inherited] = position as u8;
                    inherited += 1;
                }
                Source::Own(change) => {
                    let (mut place, mut other) = (inherited, 0);
                    while other < own {
                        place += (own_changes[other] < change) as usize;
                        other += 1;
                    }
                    self.places[change] = place as u8;
                    order[position] = position as u8;
                    own_changes[own] = change;
                    own += 1;
                }
            }
        }
        self.kept = kept.to_le_bytes();
        while inherited > 0 {
            inherited -= 1;
            let position = inherited_slots[inherited] as usize;
            if let Source::Inherited(index) = planner.items[position].source {
                let rank = (kept & ((1 << index) - 1)).count_ones();
                order[position] = inherited_slots[rank as usize];
            }
        }
        self.order = Positions::new(order);
    }

    /// Whether the entry of this change is in the final list.
    pub const fn uses(&self, change: usize) -> bool {
        self.places[change] != ABSENT
    }

    /// Stops compilation, on the caller's tokens, if this change is a mistake.
    #[track_caller]
    pub const fn cmdx_verify(&self, block: &Declaration, change: usize) {
        if self.faulty {
            let planner = Planner::resolve(block, self.table, Some(change));
            let message = planner.message.as_str();
            assert!(message.is_empty(), "{}", message);
        }
    }

    /// [`cmdx_verify`](Self::cmdx_verify), for a change that names this type or method. If the planner has guessed its
    /// entry, the compiler must have found that the guess `holds`.
    #[track_caller]
    pub const fn cmdx_confirm(&self, block: &Declaration, change: usize, name: &str, holds: bool) {
        self.cmdx_verify(block, change);
        if self.guesses[change] != 0 && !holds {
            let mut message = Message::new();
            message.push(&[
                "this stack has an entry that resembles `",
                name,
                "` but is another",
                LABEL_IT,
            ]);
            panic!("{}", message.as_str());
        }
    }
}

/// Stops compilation if this block takes a table past [`MAX_ENTRIES`].
#[track_caller]
pub const fn within_limit(block: &Declaration) -> bool {
    if count_changes(block) > MAX_ENTRIES
        && let Some(table) = overfull_table(block)
        && !matches!(block.parent, Some(parent) if overfull_table(parent).is_some())
    {
        let mut message = Message::new();
        let fix = ", counting inherited ones; `deregister!` some, or join several into one";
        message.push(&["`", block.identity.name, "` has more than 64 ", table, fix]);
        panic!("{}", message.as_str());
    }
    true
}

const fn count_changes(block: &Declaration) -> usize {
    match block.parent {
        Some(parent) => block.changes.len() + count_changes(parent),
        None => block.changes.len(),
    }
}

const fn overfull_table(block: &Declaration) -> Option<&'static str> {
    let mut tables: &[(Table, &str)] = &[
        (Table::Layers, "middleware"),
        (Table::Arounds, "`around_execution` callbacks"),
        (Table::Callbacks, "callbacks"),
        (Table::Policies, "retry, deprecation and telemetry entries"),
    ];
    while let [(table, name), rest @ ..] = tables {
        let planner = Planner::resolve(block, *table, None);
        if planner.overflowed || planner.len > MAX_ENTRIES {
            return Some(name);
        }
        tables = rest;
    }
    None
}
