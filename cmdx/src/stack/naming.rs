//! Which entries a statement names.
//!
//! Constants cannot compare types. So where only a type's arguments or a method's owner could tell, the
//! planner guesses the one entry that could be meant, and the compiler confirms that through [`Guess`].

use std::marker::PhantomData;

use super::declaration::Kind;
use super::identity::{Fit, Identity, Kin};
use super::planner::{CAPACITY, Item, Planner, Source};

impl Item {
    pub(super) const fn fit(&self, name: &Identity) -> Fit {
        let subject = &self.change.subject;
        match (name.kin, subject.kin) {
            (Kin::Generic(_), _) if !name.covers(subject) => Fit::No,
            // Only within one block does one spelling mean one type.
            (Kin::Generic(one), Kin::Generic(other))
                if one == other && matches!(self.source, Source::Own(_)) =>
            {
                Fit::Yes
            }
            (Kin::Generic(_), _) => Fit::Maybe,
            _ if name.covers(subject) => Fit::Yes,
            (Kin::Method(in_stack), _) if in_stack != 0 && in_stack == subject.id => Fit::Yes,
            (Kin::Method(_), Kin::Method(_)) if name.has_name_of(subject) => Fit::Maybe,
            _ if matches!(&self.change.label, Some(label) if label.id == name.id) => Fit::Yes,
            _ => Fit::No,
        }
    }
}

impl Planner {
    /// The set of the entries of this kind that change `number` means by the name, but for those `spared`.
    pub(super) const fn select(
        &mut self,
        name: &Identity,
        kind: Kind,
        spared: u128,
        number: usize,
    ) -> u128 {
        let (mut sure, mut unsure, mut index) = (0_u128, 0_u128, 0);
        let (mut family, mut has_namesakes) = (0, false);
        while index < self.len {
            let item = &self.items[index];
            if item.bit & spared == 0 && item.change.kind as u8 == kind as u8 {
                match item.fit(name) {
                    Fit::Yes if matches!(name.kin, Kin::Family) && item.change.subject.id != 0 => {
                        has_namesakes |= family != 0 && family != item.change.subject.id;
                        (sure, family) = (sure | item.bit, item.change.subject.id);
                    }
                    Fit::Yes => sure |= item.bit,
                    Fit::Maybe => unsure |= item.bit,
                    Fit::No => {}
                }
            }
            index += 1;
        }
        if !has_namesakes && (unsure == 0 || sure != 0 && matches!(name.kin, Kin::Method(_))) {
            return sure;
        }
        let is_confirmed = name.id != 0 && !matches!(name.kin, Kin::Method(0));
        let key = if sure == 0 && unsure.is_power_of_two() {
            self.items[self.first(unsure)].change.key
        } else {
            0
        };
        if is_confirmed && key != 0 && self.guess_count < CAPACITY {
            self.guesses[self.guess_count] = (number, key);
            self.guess_count += 1;
        } else if self.last_fault.is_none() {
            self.fault(
                number,
                &[
                    "cmdx cannot be sure which entry `",
                    name.name,
                    "` means here",
                    LABEL_IT,
                ],
            );
        }
        sure | unsure
    }
}

/// The advice for a statement whose entry is in doubt.
pub(super) const LABEL_IT: &str =
    "; label the entry with `name:` where it is registered, and give that label here";

/// The entry of a stack that has this key.
pub struct EntryKey<const KEY: u64>;

/// Says that an entry is of the type `T`, or is a method of that. `Local` is any type of the stack's crate,
/// which lets that crate write the impl.
pub trait Registers<Local, T: ?Sized> {}

/// The question whether the entry with this key is of the type `T`.
pub struct Guess<const KEY: u64, T: ?Sized, Local>(PhantomData<Local>, PhantomData<T>);

impl<const KEY: u64, T: ?Sized, Local> Guess<KEY, T, Local>
where
    EntryKey<KEY>: Registers<Local, T>,
{
    /// Hides [`WrongGuess::HOLDS`] if it is.
    pub const HOLDS: bool = true;
}

/// Supplies `HOLDS` for an entry of another type.
pub trait WrongGuess {
    /// The entry is of another type.
    const HOLDS: bool = false;
}

impl<const KEY: u64, T: ?Sized> WrongGuess for Guess<KEY, T, ()> {}
