//! Which actions are due: the rules of `on_undo`, `on_commit` and `commit`.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use super::{Actions, ActionsCell, BoxedAction, CommitOutcome, Due, Filed, Name, When, open};
use crate::context::values::Values;
use crate::ending::cause::Cause;
use crate::support::executor::BoxFuture;
use crate::support::log::log;
use crate::{RunContext, Unfinished};

/// What a nested run leaves to its parent.
pub(crate) struct ChildActions(ActionsCell);

impl Actions {
    /// Makes the undo actions with these numbers overdue, and drops the commit actions. It says
    /// whether there is anything to undo.
    fn discard(&mut self, numbers: Range<u32>) -> bool {
        let start = self
            .filed
            .partition_point(|filed| filed.number < numbers.start);
        let mut has_undo = false;
        for mut filed in self.filed.split_off(start) {
            match filed.when {
                _ if filed.number >= numbers.end => {}
                When::Commit => continue,
                When::Undo => (filed.when, has_undo) = (When::Overdue, true),
                When::Overdue | When::Committed => {}
            }
            self.filed.push(filed);
        }
        self.note_overdue(start);
        has_undo
    }

    fn note_overdue(&mut self, index: usize) {
        self.overdue_from = Some(self.overdue_from.map_or(index, |from| from.min(index)));
    }

    /// Queues what is overdue, last first.
    pub(super) fn queue_overdue(&mut self) {
        let Some(from) = self.overdue_from.take() else {
            return;
        };
        let overdue: Vec<_> = self
            .filed
            .extract_if(from.., |filed| filed.when == When::Overdue)
            .collect();
        self.queue(overdue.into_iter().rev().map(|filed| filed.action), true);
    }

    fn queue(&mut self, actions: impl Iterator<Item = BoxedAction>, is_undo: bool) {
        self.due
            .extend(actions.map(|action| Due::Waiting { action, is_undo }));
    }

    fn commit(&mut self) {
        self.filed.retain_mut(|filed| {
            if filed.when == When::Commit {
                filed.when = When::Committed;
            }
            filed.when != When::Undo
        });
        self.note_overdue(0);
    }

    /// Queues all that the end of the run makes due, unless a commit has yet to decide that.
    pub(super) fn apply_ending(&mut self, is_nested: bool) {
        let Some(ended_well) = self.ended_well.filter(|_| self.verdict.is_none()) else {
            return;
        };
        if !ended_well {
            self.discard(0..u32::MAX);
        }
        if !is_nested {
            self.commit();
            if self.filed.is_empty() && self.second_tries.is_empty() {
                self.overdue_from = None;
                return;
            }
            self.queue_overdue();
            let (second_tries, committed) = (
                mem::take(&mut self.second_tries),
                mem::take(&mut self.filed),
            );
            self.queue(second_tries.into_iter(), true);
            self.queue(committed.into_iter().map(|filed| filed.action), false);
        }
    }
}

impl RunContext {
    /// Marks the point of no return: the undo actions so far are dropped, and the commit actions
    /// so far will run however the run ends. In a nested run it does nothing.
    ///
    /// `Transaction` calls it once its commit has gone through, and so should a layer of your own.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Save;
    ///
    /// #[task]
    /// impl Save {
    ///     fn work(&mut self, cx: &mut RunContext) -> Flow {
    ///         cx.on_undo(|| Err::<(), _>("too late to undo"));
    ///         cx.commit();
    ///         fail!("after the commit")
    ///     }
    /// }
    ///
    /// assert!(Save.execute()?.unfinished().is_empty());
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    pub fn commit(&mut self) {
        if !self.position.is_nested {
            self.actions().map(Actions::commit);
        }
    }

    /// The number that the next action will get.
    #[inline(always)]
    pub(crate) fn mark(&self) -> u32 {
        self.filed
    }

    pub(crate) fn file(&mut self, when: When, action: BoxedAction) {
        let number = self.filed;
        self.filed = number.saturating_add(1);
        let actions = self.actions_mut();
        if when == When::Overdue {
            actions.note_overdue(actions.filed.len());
        }
        actions.filed.push(Filed {
            number,
            when,
            action,
        });
    }

    /// Files an undo action as if at an earlier [`mark`](Self::mark).
    pub(crate) fn file_undo_at(&mut self, number: u32, action: BoxedAction) {
        let actions = self.actions_mut();
        let index = actions.filed.partition_point(|filed| filed.number < number);
        let when = When::Undo;
        actions.filed.insert(
            index,
            Filed {
                number,
                when,
                action,
            },
        );
    }

    pub(crate) fn file_second_try(&mut self, action: BoxedAction) {
        let actions = self.actions_mut();
        actions.has_undo_failed = true;
        actions.second_tries.push(action);
    }

    /// See [`Actions::discard`].
    pub(crate) fn discard_actions(&mut self, numbers: Range<u32>) -> bool {
        self.actions()
            .is_some_and(|actions| actions.discard(numbers))
    }

    /// Whether something is still not undone, so that another attempt could do it twice.
    pub(crate) fn is_undo_outstanding(&mut self) -> bool {
        self.actions()
            .is_some_and(|actions| actions.has_undo_failed || !actions.due.is_empty())
    }

    /// After the outermost layer.
    pub(crate) fn end_actions(&mut self, ended_well: bool) {
        let is_nested = self.position.is_nested;
        if let Some(actions) = self.actions() {
            actions.ended_well = Some(actions.ended_well.unwrap_or(ended_well));
            actions.apply_ending(is_nested);
        }
    }

    /// Lets a commit that nobody awaits any more decide, at the end of the run, what is due.
    #[cfg_attr(not(any(feature = "sqlite", feature = "postgres")), expect(dead_code))]
    pub(crate) fn await_commit(&mut self, verdict: BoxFuture<'static, CommitOutcome>) {
        self.actions_mut().verdict = Some(verdict);
    }

    /// Nobody can know whether a commit went through, so neither kind of action is safe to run.
    pub(crate) fn doubt_actions(&mut self, why: &dyn std::fmt::Display) {
        let Some(actions) = self.actions() else {
            return;
        };
        let is_open = |filed: &mut Filed| matches!(filed.when, When::Undo | When::Commit);
        let doubted: Vec<_> = actions.filed.extract_if(.., is_open).collect();
        actions.note_overdue(0);
        let error = Cause::new(format!(
            "it is unknown whether the commit went through: {why}"
        ));
        for filed in doubted
            .into_iter()
            .filter(|filed| !matches!(filed.action.name, Name::Quiet(_)))
        {
            self.leave_unfinished(filed.action.name, error.clone(), filed.when == When::Undo);
        }
    }

    pub(crate) fn leave_unfinished(&mut self, name: impl ToString, error: Cause, is_undo: bool) {
        let (task, name) = (self.task_name(), name.to_string());
        log!(
            ERROR,
            "{task} left {name:?} unfinished: {:?}",
            error.messages().join(": ")
        );
        let actions = self.actions_mut();
        actions.has_undo_failed |= is_undo;
        actions.unfinished.push(Unfinished {
            name,
            error,
            is_undo,
        });
    }

    /// Takes all that a nested run leaves, with the values that it `inserted`. One that has not
    /// ended has failed.
    pub(in crate::context) fn bequeath(&mut self, inserted: Values) -> Option<ChildActions> {
        self.end_actions(false);
        let mut cell = self.scope.as_mut()?.actions.take()?;
        let actions = open(&mut cell);
        // What it had queued goes back in line, so that the parent's order covers it.
        let mut running = VecDeque::new();
        while let Some(due) = actions.due.pop_back() {
            match due {
                Due::Waiting { action, .. } => {
                    let (number, when) = (0, When::Overdue);
                    actions.filed.push(Filed {
                        number,
                        when,
                        action,
                    });
                }
                started => running.push_front(started),
            }
        }
        if !running.is_empty() {
            actions.due = running;
        }
        if !inserted.is_empty() {
            let inserted = Arc::new(inserted);
            let filed = actions.filed.iter_mut().map(|filed| &mut filed.action);
            for action in filed
                .chain(&mut actions.second_tries)
                .filter(|action| action.is_task())
            {
                action.values.push(Arc::clone(&inserted));
            }
        }
        Some(ChildActions(cell))
    }

    pub(crate) fn inherit(&mut self, ChildActions(mut cell): ChildActions) {
        let child = open(&mut cell);
        for filed in &mut child.filed {
            filed.action.is_from_nested_run |= filed.when == When::Overdue;
        }
        if !self.has_actions() {
            // The child's list can be this run's, with this run's numbers.
            for filed in &mut child.filed {
                (filed.number, self.filed) = (self.filed, self.filed.saturating_add(1));
            }
            (child.overdue_from, child.verdict, child.ended_well) = (Some(0), None, None);
            self.scope_mut().actions = Some(cell);
            return;
        }
        let child = mem::take(child);
        for filed in child.filed {
            self.file(filed.when, filed.action);
        }
        let own = self.actions_mut();
        own.due.extend(child.due);
        own.second_tries.extend(child.second_tries);
        own.unfinished.extend(child.unfinished);
        own.has_undo_failed |= child.has_undo_failed;
        child
            .listeners
            .into_iter()
            .for_each(|listener| self.listen(listener));
    }
}
