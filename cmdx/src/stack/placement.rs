//! Where a middleware says that it belongs, checked on a task's finished stack.

use super::declaration::{Declaration, Table};
use super::identity::{Identity, Kin, Placement};
use super::message::Message;
use super::planner::{Item, Planner};

/// A layer that is on the wrong side of another.
struct Breach {
    layer: Item,
    other: Item,
    belongs_outside: bool,
}

/// The first misplaced layer of a task, if it has one.
pub struct Misplaced(Option<Breach>);

impl Misplaced {
    /// Judges the task's finished stack, unless that has another mistake.
    pub const fn find(task: &Declaration) -> Self {
        if !has_placement(task) {
            return Self(None);
        }
        let (planner, mut index) = (Planner::resolve(task, Table::Layers, None), 0);
        while index < planner.len && planner.last_fault.is_none() {
            if let Some(breach) = breach(planner.items.split_at(planner.len).0, index) {
                return Self(Some(breach));
            }
            index += 1;
        }
        Self(None)
    }

    /// Stops compilation, on the caller's tokens, if this is the last change of the task's that placed one
    /// of the two layers. `None` stands for a task that has inherited both as they are.
    #[track_caller]
    pub const fn cmdx_blame(&self, change: Option<usize>) {
        let Some(Breach {
            layer,
            other,
            belongs_outside,
        }) = &self.0
        else {
            return;
        };
        let (own, others) = (rank(layer.placed_by), rank(other.placed_by));
        if rank(change) != if own > others { own } else { others } {
            return;
        }
        let (side, option) = if *belongs_outside {
            ("outside", "before")
        } else {
            ("inside", "after")
        };
        let mut message = Message::new();
        message.push(&[
            "`",
            layer.change.subject.name,
            "` (from `",
            layer.change.stack,
            "`) must be ",
            side,
            " `",
        ]);
        message.push(&[
            other.change.subject.name,
            "` (from `",
            other.change.stack,
            "`); add `register!(middleware, move: ",
        ]);
        message.push(&spell(layer));
        message.push(&[", ", option, ": ["]);
        message.push(&spell(other));
        message.push(&["]);`"]);
        panic!("{}", message.as_str());
    }
}

const fn rank(change: Option<usize>) -> usize {
    match change {
        Some(number) => number + 1,
        None => 0,
    }
}

/// How a statement can name the entry.
const fn spell(item: &Item) -> [&'static str; 3] {
    match (&item.change.label, item.change.subject.kin) {
        (Some(label), _) => ["\"", label.name, "\""],
        (None, Kin::Generic(_)) => ["", item.change.subject.name, "<_>"],
        (None, _) => ["", item.change.subject.name, ""],
    }
}

const fn has_placement(block: &Declaration) -> bool {
    let mut changes = block.changes;
    while let [change, rest @ ..] = changes {
        if !matches!(
            change.subject.placement,
            Placement {
                outside: [],
                inside: [],
                ..
            }
        ) {
            return true;
        }
        changes = rest;
    }
    matches!(block.parent, Some(parent) if has_placement(parent))
}

/// The first rule that the layer at this index breaks.
const fn breach(items: &[Item], index: usize) -> Option<Breach> {
    let (layer, outer, inner) = (
        items[index],
        items.split_at(index).0,
        items.split_at(index + 1).1,
    );
    let Placement {
        mut outside,
        mut inside,
        ..
    } = *layer.change.subject.placement;
    while let [name, rest @ ..] = outside {
        if let Some(other) = first_of(name, outer) {
            return Some(Breach {
                layer,
                other,
                belongs_outside: true,
            });
        }
        outside = rest;
    }
    while let [name, rest @ ..] = inside {
        if let (None, Some(other)) = (first_of(name, outer), first_of(name, inner)) {
            return Some(Breach {
                layer,
                other,
                belongs_outside: false,
            });
        }
        inside = rest;
    }
    None
}

const fn first_of(name: &Identity, mut items: &[Item]) -> Option<Item> {
    while let [item, rest @ ..] = items {
        if name.covers(&item.change.subject) || name.is_played_by(&item.change.subject) {
            return Some(*item);
        }
        items = rest;
    }
    None
}
