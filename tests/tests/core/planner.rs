//! The planner against a naive list model, on seeded random blocks.
//!
//! The compiler runs the planner, so no public function takes statements at run time. This is the
//! one test that uses `__private`.

use std::panic::catch_unwind;

use cmdx::__private::{
    Change, Declaration, Identity, Kind, Misplaced, Op, Placement, Plan, Planner, Table,
};
use fastrand::Rng;

const NAMES: [&str; 8] = ["A", "B", "C", "D", "E", "F", "G", "H"];

#[derive(Clone, Debug)]
struct Entry {
    change: &'static Change,
    /// Unique to this place in the list; a replacement or a take-over keeps it.
    slot: usize,
    is_automatic: bool,
}

#[derive(Default)]
struct Model {
    list: Vec<Entry>,
    /// The earlier slot, the later one, and the one that declared this.
    edges: Vec<(usize, usize, usize)>,
    slots: usize,
}

impl Model {
    fn matches(&self, names: &[Identity], except: usize) -> Vec<usize> {
        let named = |entry: &&Entry| names.iter().any(|name| name.id == entry.change.subject.id);
        let slots = self.list.iter().filter(named).map(|entry| entry.slot);
        slots.filter(|&slot| slot != except).collect()
    }

    fn index(&self, slot: usize) -> usize {
        self.list
            .iter()
            .position(|entry| entry.slot == slot)
            .unwrap()
    }

    fn remove(&mut self, slots: &[usize]) {
        self.list.retain(|entry| !slots.contains(&entry.slot));
        self.edges
            .retain(|(a, b, _)| !slots.contains(a) && !slots.contains(b));
    }

    /// Applies one statement. `None` if it is a compile error.
    fn apply(&mut self, changes: &'static [Change]) -> Option<()> {
        let (change, neighbours) = changes.split_last().unwrap();
        let automatic =
            |entry: &&Entry| entry.is_automatic && entry.change.subject.id == change.subject.id;
        let taken = self.list.iter().find(automatic).map(|entry| entry.slot);
        for change in neighbours {
            if self.matches(&[change.subject], 0).is_empty() {
                self.slots += 1;
                self.list.push(Entry {
                    change,
                    slot: self.slots,
                    is_automatic: true,
                });
            }
        }
        match change.op {
            Op::Remove => self.remove(&self.matches(&[change.subject], 0)),
            Op::RemoveAt(at) => {
                let index = if at < 0 {
                    at + self.list.len() as i64
                } else {
                    at
                };
                let slot = usize::try_from(index)
                    .ok()
                    .and_then(|index| self.list.get(index));
                self.remove(&Vec::from_iter(slot.map(|entry| entry.slot)));
            }
            Op::Move(&to) => {
                let [slot] = self.matches(&[change.subject], 0)[..] else {
                    return None;
                };
                self.edges.retain(|edge| edge.2 != slot);
                let entry = self.list.remove(self.index(slot));
                self.place(entry, to, None)?;
            }
            _ => self.register(change, taken)?,
        }
        self.sort()
    }

    fn register(&mut self, change: &'static Change, taken: Option<usize>) -> Option<()> {
        self.slots += 1;
        let slot = taken.unwrap_or(self.slots);
        let in_place = taken.map(|slot| self.index(slot));
        self.list.retain(|entry| entry.slot != slot);
        self.place(
            Entry {
                change,
                slot,
                is_automatic: false,
            },
            change.op,
            in_place,
        )
    }

    fn place(&mut self, entry: Entry, op: Op, in_place: Option<usize>) -> Option<()> {
        let (mut slot, len) = (entry.slot, self.list.len());
        let index = match op {
            Op::At(at) => {
                (if at < 0 { at + len as i64 + 1 } else { at }).clamp(0, len as i64) as usize
            }
            Op::Between(after, before) => {
                let (after, before) = (self.matches(after, slot), self.matches(before, slot));
                self.edges
                    .extend(after.iter().map(|&other| (other, slot, slot)));
                self.edges
                    .extend(before.iter().map(|&other| (slot, other, slot)));
                let behind = after.last().map(|&other| self.index(other) + 1);
                in_place
                    .or(behind)
                    .or(before.first().map(|&other| self.index(other)))
                    .unwrap_or(len)
            }
            Op::Replace(old) => {
                let old = self.matches(&[old], slot);
                let first = *old.first()?;
                self.remove(&old[1..]);
                let rename = |end| if end == slot { first } else { end };
                self.edges = self
                    .edges
                    .iter()
                    .map(|&(a, b, by)| (rename(a), rename(b), rename(by)))
                    .collect();
                self.edges.retain(|(a, b, _)| a != b);
                slot = first;
                let index = self.index(first);
                self.list.remove(index);
                index
            }
            _ => in_place.unwrap_or(len),
        };
        self.list.insert(index, Entry { slot, ..entry });
        Some(())
    }

    fn is_misplaced(&self) -> bool {
        let ids = Vec::from_iter(self.list.iter().map(|entry| entry.change.subject.id));
        self.list.iter().enumerate().any(|(index, entry)| {
            let (
                Placement {
                    outside, inside, ..
                },
                outer,
                inner,
            ) = (
                entry.change.subject.placement,
                &ids[..index],
                &ids[index + 1..],
            );
            outside.iter().any(|name| outer.contains(&name.id))
                || inside
                    .iter()
                    .any(|name| inner.contains(&name.id) && !outer.contains(&name.id))
        })
    }

    fn sort(&mut self) -> Option<()> {
        let mut rest = std::mem::take(&mut self.list);
        while !rest.is_empty() {
            let waits = |entry: &Entry| {
                rest.iter().any(|other| {
                    self.edges
                        .iter()
                        .any(|edge| (edge.0, edge.1) == (other.slot, entry.slot))
                })
            };
            let ready = rest.iter().position(|entry| !waits(entry))?;
            self.list.push(rest.remove(ready));
        }
        Some(())
    }
}

fn name(rng: &mut Rng) -> Identity {
    let name = NAMES[rng.usize(..NAMES.len())];
    let named = |names: &[&'static str]| {
        &*Vec::from_iter(names.iter().map(|name| Identity::new(name, 0, name))).leak()
    };
    let (outside, inside) = match name {
        "A" => (named(&["B", "C"]), named(&[])),
        "D" => (named(&["E"]), named(&["A", "F"])),
        _ => (named(&[]), named(&[])),
    };
    Identity {
        placement: Box::leak(Box::new(Placement {
            outside,
            inside,
            counts_as: &[],
        })),
        ..named(&[name])[0]
    }
}

fn statement(rng: &mut Rng) -> Vec<Change> {
    let change = |subject, op| Change {
        kind: Kind::Middleware,
        subject,
        op,
        label: None,
        gates: [None; 2],
        stack: "",
        key: 0,
    };
    let mut changes = Vec::new();
    let op = match rng.u8(..20) {
        0..5 => Op::Append,
        5..8 => Op::At(rng.i64(-8..8)),
        8..10 => Op::Remove,
        10 => Op::RemoveAt(rng.i64(-8..8)),
        11..13 => Op::Replace(name(rng)),
        _ => {
            let names: &[_] = Vec::from_iter((0..rng.u8(1..4)).map(|_| name(rng))).leak();
            changes.extend(names.iter().map(|&name| change(name, Op::Ensure)));
            let (after, before) = names.split_at(rng.usize(..=names.len()));
            Op::Between(after, before)
        }
    };
    let is_move = matches!(op, Op::At(_) | Op::Between(..)) && rng.u8(..4) == 0;
    changes.push(change(
        name(rng),
        if is_move {
            Op::Move(Box::leak(Box::new(op)))
        } else {
            op
        },
    ));
    changes
}

fn addresses(changes: impl IntoIterator<Item = &'static Change>) -> Vec<*const Change> {
    changes.into_iter().map(std::ptr::from_ref).collect()
}

/// Does to a list of values what the emitted types do to a list of types.
fn decode(
    plan: &Plan<32>,
    parent: &[*const Change],
    changes: &'static [Change],
) -> Vec<*const Change> {
    let kept = u64::from_le_bytes(plan.kept);
    let mut list: Vec<_> = (0..parent.len())
        .filter(|i| kept >> i & 1 == 1)
        .map(|i| parent[i])
        .collect();
    for (number, change) in changes
        .iter()
        .enumerate()
        .filter(|(number, _)| plan.uses(*number))
    {
        list.insert(plan.places[number].into(), change);
    }
    plan.order
        .to_array()
        .iter()
        .filter_map(|&index| list.get(usize::from(index)).copied())
        .collect()
}

#[test]
fn the_planner_and_its_encoding_agree_with_the_model() {
    let (mut agreed, mut rejected, mut misplaced) = (0, 0, 0);
    for seed in 0..4_000 {
        let mut rng = Rng::with_seed(seed);
        let (mut model, mut parent) = (Model::default(), None);
        for _ in 0..4 {
            let statements: Vec<_> = (0..rng.u8(..6)).map(|_| statement(&mut rng)).collect();
            let lengths: Vec<_> = statements.iter().map(Vec::len).collect();
            let changes: &[Change] = Vec::from_iter(statements.into_iter().flatten()).leak();
            let block = &*Box::leak(Box::new(Declaration {
                identity: Identity::anonymous(""),
                krate: 0,
                parent,
                changes,
            }));
            let plan = Plan::<32>::new(block, Table::Layers);
            let inherited = addresses(model.list.iter().map(|entry| entry.change));
            model
                .list
                .iter_mut()
                .for_each(|entry| entry.is_automatic = false);
            let mut end = 0;
            let is_valid = lengths.iter().all(|length| {
                end += length;
                let is_valid = model.apply(&changes[end - length..end]).is_some();
                assert_eq!(
                    catch_unwind(|| plan.cmdx_verify(block, end - 1)).is_ok(),
                    is_valid,
                    "seed {seed}"
                );
                is_valid
            });
            if !is_valid {
                rejected += 1;
                break;
            }
            let expected = addresses(model.list.iter().map(|entry| entry.change));
            assert_eq!(
                addresses(Planner::resolve(block, Table::Layers, None).changes()),
                expected,
                "seed {seed}"
            );
            assert_eq!(decode(&plan, &inherited, changes), expected, "seed {seed}");
            let (found, places) = (
                Misplaced::find(block),
                (0..changes.len()).map(Some).chain([None]),
            );
            let errors = places
                .filter(|&change| catch_unwind(|| found.cmdx_blame(change)).is_err())
                .count();
            assert_eq!(errors, usize::from(model.is_misplaced()), "seed {seed}");
            (agreed, misplaced) = (agreed + 1, misplaced + errors);
            parent = Some(block);
        }
    }
    assert!(
        agreed > 3_000 && rejected > 300 && misplaced > 300,
        "{agreed} agreed, {rejected} rejected, {misplaced} misplaced"
    );
}
