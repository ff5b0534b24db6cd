//! The state machine of one run's actions.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;

/// The place of an action in the order in which a run registered its actions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ActionId(u32);

impl ActionId {
    pub(crate) const FIRST: Self = Self(0);
    /// An id after that of every action, to end an open range with.
    pub(crate) const END: Self = Self(u32::MAX);

    /// Gives this id, and moves on to the next.
    pub(crate) fn advance(&mut self) -> Self {
        let next = Self((self.0 + 1).min(Self::END.0 - 1));
        mem::replace(self, next)
    }
}

/// What an action is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Undo,
    Commit,
}

/// How long a run that succeeds holds a key. One that fails holds it until it has been undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Until {
    /// The point of no return.
    Commit,
    /// The end of the last commit action.
    End,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// The end of its attempt or its run has yet to decide whether it runs.
    Open(Kind),
    /// It is an undo action of something that has failed, and runs at the next chance.
    Overdue,
    /// It is an undo action of a failed step, and waits because a transaction is open.
    Deferred,
    /// It is a commit action past the point of no return, and runs however the run ends.
    Committed,
    /// It releases a key that the run still holds.
    Held(Until),
    /// It releases a key, as soon as nothing is left to undo.
    Releasable,
}

struct Entry<A> {
    id: ActionId,
    state: State,
    /// It fell due in a nested run, where the parent's transaction may be in its way.
    fell_due_nested: bool,
    action: A,
}

/// An action that is to run now.
pub(crate) struct Due<A> {
    pub(crate) action: A,
    pub(crate) kind: Kind,
    /// Whether a failure may be answered with [`Ledger::try_again_last`].
    pub(crate) may_try_again: bool,
    pub(crate) is_second_try: bool,
}

/// Where the action that is due next is kept.
enum Next {
    Entry(usize),
    SecondTry,
    LastKey,
}

/// The actions of one run, with those that its nested runs have passed up.
pub(crate) struct Ledger<A> {
    /// The ids never decrease from front to back.
    entries: VecDeque<Entry<A>>,
    /// How many entries are overdue, and how many are releasable, so that a ledger with none is
    /// never searched.
    overdue: usize,
    releasable: usize,
    has_deferred: bool,
    second_tries: VecDeque<A>,
    /// The keys that are released last of all. They are kept apart, so that no search passes over them.
    last_keys: Vec<A>,
    is_outermost: bool,
    /// Whether the run ended well, once it has ended.
    ended_well: Option<bool>,
    /// A `COMMIT` is in flight, and its result will decide between the undo and the commit actions.
    awaits_commit: bool,
    has_failed_undo: bool,
}

impl<A> Ledger<A> {
    pub(crate) fn new(is_outermost: bool) -> Self {
        Self {
            entries: VecDeque::new(),
            overdue: 0,
            releasable: 0,
            has_deferred: false,
            second_tries: VecDeque::new(),
            last_keys: Vec::new(),
            is_outermost,
            ended_well: None,
            awaits_commit: false,
            has_failed_undo: false,
        }
    }

    /// Adds an action, before all that have this id or a later one.
    pub(crate) fn register(&mut self, id: ActionId, kind: Kind, action: A) {
        self.insert(id, State::Open(kind), action);
    }

    /// Adds an action that releases a key.
    pub(crate) fn register_release(&mut self, id: ActionId, until: Until, action: A) {
        self.insert(id, State::Held(until), action);
    }

    /// Adds an undo action that is due at once.
    pub(crate) fn register_overdue(&mut self, id: ActionId, action: A) {
        self.insert(id, State::Overdue, action);
        self.overdue += 1;
    }

    fn insert(&mut self, id: ActionId, state: State, action: A) {
        let entry = Entry {
            id,
            state,
            fell_due_nested: false,
            action,
        };
        self.entries.insert(self.position(id), entry);
    }

    /// Makes the undo actions with these ids overdue, and drops the commit actions. It says whether
    /// that left anything new to undo.
    pub(crate) fn discard(&mut self, ids: Range<ActionId>) -> bool {
        let (start, mut has_undo) = (self.position(ids.start), false);
        let (mut kept, is_closing) = (start, self.is_closing());
        for index in start..self.entries.len() {
            let entry = &mut self.entries[index];
            match entry.state {
                _ if entry.id >= ids.end => {}
                State::Open(Kind::Commit) => continue,
                State::Open(Kind::Undo) | State::Deferred => {
                    has_undo |= entry.state != State::Deferred;
                    entry.state = State::Overdue;
                    self.overdue += 1;
                }
                // At the very end, commit actions from before the failure may have yet to run.
                State::Held(Until::End) if is_closing => {}
                State::Held(_) => {
                    entry.state = State::Releasable;
                    self.releasable += 1;
                }
                State::Overdue | State::Committed | State::Releasable => {}
            }
            self.entries.swap(kept, index);
            kept += 1;
        }
        self.entries.truncate(kept);
        has_undo
    }

    /// Passes the point of no return: drops the open undo actions, and makes the open commit actions
    /// certain. A nested run has no such point.
    pub(crate) fn commit(&mut self) {
        if self.is_outermost {
            self.entries.retain_mut(|entry| {
                if entry.state == State::Open(Kind::Commit) {
                    entry.state = State::Committed;
                }
                entry.state != State::Open(Kind::Undo)
            });
            self.releasable += self.change_all(State::Held(Until::Commit), State::Releasable);
        }
    }

    /// Takes out the open actions, since nobody can know which kind is due.
    pub(crate) fn take_open(&mut self) -> Vec<(Kind, A)> {
        let mut open = Vec::new();
        for entry in mem::take(&mut self.entries) {
            match entry.state {
                State::Open(kind) => open.push((kind, entry.action)),
                _ => self.entries.push_back(entry),
            }
        }
        open
    }

    /// Ends the run. Only the first call says how it ended.
    pub(crate) fn end(&mut self, ended_well: bool) {
        self.ended_well.get_or_insert(ended_well);
        self.apply_end();
    }

    /// Says whether a `COMMIT` is in flight. While one is, the end of the run makes nothing due.
    pub(crate) fn set_awaits_commit(&mut self, awaits_commit: bool) {
        self.awaits_commit = awaits_commit;
        self.apply_end();
    }

    fn apply_end(&mut self) {
        if let Some(ended_well) = self.ended_well.filter(|_| !self.awaits_commit) {
            if !ended_well {
                self.discard(ActionId::FIRST..ActionId::END);
            }
            self.commit();
            if self.is_outermost {
                self.resume_deferred();
                self.set_last_keys_apart();
            }
        }
    }

    fn set_last_keys_apart(&mut self) {
        let is_last = |entry: &Entry<A>| entry.state == State::Held(Until::End);
        if self.entries.iter().any(is_last) {
            let (keys, rest): (VecDeque<_>, _) =
                mem::take(&mut self.entries).into_iter().partition(is_last);
            self.last_keys
                .extend(keys.into_iter().map(|entry| entry.action));
            self.entries = rest;
        }
    }

    /// Has the overdue undo actions wait until [`resume_deferred`](Self::resume_deferred), or until
    /// something around them is discarded.
    pub(crate) fn defer_overdue(&mut self) {
        if mem::take(&mut self.overdue) > 0 {
            self.has_deferred = true;
            self.change_all(State::Overdue, State::Deferred);
        }
    }

    /// Makes the deferred undo actions overdue, and says whether there were any.
    pub(crate) fn resume_deferred(&mut self) -> bool {
        let before = self.overdue;
        if mem::take(&mut self.has_deferred) {
            self.overdue += self.change_all(State::Deferred, State::Overdue);
        }
        self.overdue > before
    }

    /// Gives the number of entries that it changed.
    fn change_all(&mut self, from: State, to: State) -> usize {
        let entries = self.entries.iter_mut().filter(|entry| entry.state == from);
        entries.fold(0, |changed, entry| {
            entry.state = to;
            changed + 1
        })
    }

    /// Whether the run has ended badly.
    pub(crate) fn has_failed(&self) -> bool {
        self.ended_well == Some(false)
    }

    /// Whether the outermost run has ended, so that what runs now are the last actions.
    pub(crate) fn is_closing(&self) -> bool {
        self.is_outermost && self.ended_well.is_some()
    }

    /// Turns a nested run's ledger into part of its parent's, where all its actions have one id.
    pub(crate) fn pass_up(&mut self, id: ActionId, is_outermost: bool) {
        (self.is_outermost, self.ended_well, self.awaits_commit) = (is_outermost, None, false);
        for entry in &mut self.entries {
            entry.id = id;
            entry.fell_due_nested |= matches!(entry.state, State::Overdue | State::Deferred);
        }
    }

    /// Adds a ledger that has been [passed up](Self::pass_up).
    pub(crate) fn adopt(&mut self, mut child: Self) {
        let has_entries = !child.entries.is_empty();
        self.entries.append(&mut child.entries);
        self.second_tries.append(&mut child.second_tries);
        self.overdue += child.overdue;
        self.releasable += child.releasable;
        self.has_deferred |= child.has_deferred;
        self.has_failed_undo |= child.has_failed_undo;
        if has_entries {
            self.apply_end();
        }
    }

    /// The action that [`take_due`](Self::take_due) would give.
    pub(crate) fn next_due(&self) -> Option<&A> {
        match self.next()? {
            Next::Entry(index) => Some(&self.entries[index].action),
            Next::SecondTry => self.second_tries.front(),
            Next::LastKey => self.last_keys.last(),
        }
    }

    /// Takes the action that is to run next.
    pub(crate) fn take_due(&mut self) -> Option<Due<A>> {
        let last = |action, kind| Due {
            action,
            kind,
            may_try_again: false,
            is_second_try: kind == Kind::Undo,
        };
        let index = match self.next()? {
            Next::Entry(index) => index,
            Next::SecondTry => return Some(last(self.second_tries.pop_front()?, Kind::Undo)),
            Next::LastKey => return Some(last(self.last_keys.pop()?, Kind::Commit)),
        };
        let entry = self.entries.remove(index)?;
        let is_undo = entry.state == State::Overdue;
        self.overdue -= usize::from(is_undo);
        self.releasable -= usize::from(entry.state == State::Releasable);
        let was_nested = entry.fell_due_nested || !self.is_outermost;
        Some(Due {
            action: entry.action,
            kind: if is_undo { Kind::Undo } else { Kind::Commit },
            may_try_again: is_undo && was_nested && !self.is_closing(),
            is_second_try: false,
        })
    }

    /// Takes out an undo action that has been run by other means.
    pub(crate) fn remove(&mut self, is_it: impl Fn(&A) -> bool) -> Option<A> {
        let index = self.entries.iter().position(|entry| is_it(&entry.action))?;
        let entry = self.entries.remove(index)?;
        self.overdue -= usize::from(entry.state == State::Overdue);
        Some(entry.action)
    }

    /// The order of all actions: the overdue undo actions, last first; at the end of the outermost
    /// run, the second tries; the keys that can be released; and at that end, the commit actions in
    /// order, and then the remaining keys.
    fn next(&self) -> Option<Next> {
        let is_in = |state| move |entry: &Entry<A>| entry.state == state;
        let is_final = self.is_closing() && !self.awaits_commit;
        let mut entries = self.entries.iter();
        let index = if self.overdue > 0 {
            entries.rposition(is_in(State::Overdue))
        } else if !self.second_tries.is_empty() {
            return is_final.then_some(Next::SecondTry);
        } else if self.releasable > 0 && !self.has_deferred {
            entries.rposition(is_in(State::Releasable))
        } else if is_final && self.entries.is_empty() {
            return self.last_keys.last().map(|_| Next::LastKey);
        } else if is_final {
            let last = self.entries.len().checked_sub(1);
            entries.position(is_in(State::Committed)).or(last)
        } else {
            None
        };
        index.map(Next::Entry)
    }

    /// Keeps an undo action that failed, for one more try at the end of the outermost run. The caller says
    /// whether the failure [counts](Self::note_failed_undo).
    pub(crate) fn try_again_last(&mut self, action: A) {
        self.second_tries.push_back(action);
    }

    /// Notes that an undo action did not finish.
    pub(crate) fn note_failed_undo(&mut self) {
        self.has_failed_undo = true;
    }

    /// Whether an undo action has failed, or was left unfinished.
    pub(crate) fn has_failed_undo(&self) -> bool {
        self.has_failed_undo
    }

    /// Whether something is still not undone, so that another attempt could do it twice.
    pub(crate) fn is_undo_outstanding(&self) -> bool {
        self.has_failed_undo || self.overdue > 0
    }

    /// Every action that may yet run.
    pub(crate) fn actions_mut(&mut self) -> impl Iterator<Item = (Kind, &mut A)> {
        let entries = self.entries.iter_mut().map(|entry| match entry.state {
            State::Open(Kind::Commit) | State::Committed => (Kind::Commit, &mut entry.action),
            _ => (Kind::Undo, &mut entry.action),
        });
        let rest = self.second_tries.iter_mut().chain(&mut self.last_keys);
        entries.chain(rest.map(|action| (Kind::Undo, action)))
    }

    /// The open undo actions from this id on.
    pub(crate) fn open_undos_mut(&mut self, from: ActionId) -> impl Iterator<Item = &mut A> {
        let entries = self.entries.range_mut(self.position(from)..);
        let undos = entries.filter(|entry| entry.state == State::Open(Kind::Undo));
        undos.map(|entry| &mut entry.action)
    }

    fn position(&self, id: ActionId) -> usize {
        self.entries.partition_point(|entry| entry.id < id)
    }
}
