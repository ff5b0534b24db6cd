//! The ledger alone. An action is its name, and a capital letter makes it a commit action.

use super::{ActionId, Kind, Ledger, Until};

struct Run {
    ledger: Ledger<char>,
    next: ActionId,
}

impl Run {
    fn new(is_outermost: bool, names: &str) -> Self {
        let mut run = Self {
            ledger: Ledger::new(is_outermost),
            next: ActionId::FIRST,
        };
        run.register(names);
        run
    }

    fn register(&mut self, names: &str) {
        for name in names.chars() {
            let kind = if name.is_uppercase() {
                Kind::Commit
            } else {
                Kind::Undo
            };
            self.ledger.register(self.next.advance(), kind, name);
        }
    }

    fn adopt(&mut self, mut child: Self) {
        child.ledger.pass_up(self.next.advance(), true);
        self.ledger.adopt(child.ledger);
    }

    fn due(&mut self) -> String {
        std::iter::from_fn(|| {
            let announced = self.ledger.next_due().copied();
            let due = self.ledger.take_due();
            assert_eq!(announced, due.as_ref().map(|due| due.action));
            let due = due?;
            assert_eq!(due.kind == Kind::Undo, due.action.is_lowercase());
            Some(due.action)
        })
        .collect()
    }

    fn end(&mut self, ended_well: bool) -> String {
        self.ledger.end(ended_well);
        self.due()
    }
}

#[test]
fn nothing_is_due_until_the_end_selects_one_kind() {
    assert_eq!(Run::new(true, "aAbB").due(), "");
    assert_eq!(Run::new(true, "aAbB").end(true), "AB");
    assert_eq!(Run::new(true, "aAbB").end(false), "ba");
}

#[test]
fn a_discarded_range_is_undone_at_once_and_the_rest_stays() {
    let mut run = Run::new(true, "aA");
    let start = run.next;
    run.register("bBc");
    let end = run.next;
    run.register("dD");
    assert!(run.ledger.discard(start..end) && run.ledger.is_undo_outstanding());
    assert!(!run.ledger.discard(start..end));
    assert_eq!(run.due(), "cb");
    assert!(!run.ledger.is_undo_outstanding());
    assert_eq!(run.end(true), "AD");
}

#[test]
fn only_the_outermost_run_has_a_point_of_no_return() {
    for (is_outermost, expected) in [(true, "bA"), (false, "ba")] {
        let mut run = Run::new(is_outermost, "aA");
        run.ledger.commit();
        run.register("bB");
        assert_eq!(run.end(false), expected);
    }
}

#[test]
fn a_nested_run_that_ends_well_leaves_the_decision_to_its_parent() {
    for (ended_well, expected) in [(true, "ABC"), (false, "cba")] {
        let (mut parent, mut child) = (Run::new(true, "aA"), Run::new(false, "bB"));
        assert_eq!(child.end(true), "");
        parent.adopt(child);
        parent.register("cC");
        assert_eq!(parent.end(ended_well), expected);
    }
}

#[test]
fn an_action_can_be_registered_in_an_earlier_place() {
    let mut run = Run::new(true, "a");
    let place = run.next;
    run.register("c");
    run.ledger.register(place, Kind::Undo, 'b');
    assert_eq!(run.end(false), "cba");
}

#[test]
fn only_an_undo_from_a_nested_run_gets_a_second_try_which_precedes_the_commit_actions() {
    let (mut parent, mut child) = (Run::new(true, "Aa"), Run::new(false, "b"));
    child.ledger.end(false);
    parent.adopt(child);
    parent.ledger.discard(ActionId::FIRST..ActionId::END);
    let [nested, own] = [(); 2].map(|()| parent.ledger.take_due().unwrap());
    assert_eq!((nested.may_try_again, own.may_try_again), (true, false));
    parent.ledger.note_failed_undo();
    parent.ledger.try_again_last(nested.action);
    parent.register("B");
    assert!(parent.due().is_empty() && parent.ledger.is_undo_outstanding());
    assert_eq!(parent.end(true), "bB");
}

#[test]
fn a_commit_in_flight_decides_in_place_of_the_end() {
    for (is_committed, expected) in [(true, "A"), (false, "a")] {
        let mut run = Run::new(true, "aA");
        run.ledger.set_awaits_commit(true);
        assert_eq!(run.end(false), "");
        if is_committed {
            run.ledger.commit();
        }
        run.ledger.set_awaits_commit(false);
        assert_eq!(run.due(), expected);
    }
}

#[test]
fn doubt_takes_the_open_actions_and_leaves_the_overdue_ones() {
    let mut run = Run::new(true, "a");
    run.ledger.discard(ActionId::FIRST..run.next);
    run.register("bB");
    assert_eq!(
        run.ledger.take_open(),
        [(Kind::Undo, 'b'), (Kind::Commit, 'B')]
    );
    assert_eq!(run.end(false), "a");
}

#[test]
fn a_deferred_undo_waits_until_it_is_resumed_or_its_parent_fails() {
    let with_failed_step = || {
        let (mut parent, mut step) = (Run::new(true, "aA"), Run::new(false, "bc"));
        step.ledger.end(false);
        step.ledger.defer_overdue();
        assert_eq!(step.due(), "");
        parent.adopt(step);
        assert_eq!(parent.due(), "");
        parent
    };
    let mut run = with_failed_step();
    assert!(run.ledger.resume_deferred() && !run.ledger.resume_deferred());
    assert_eq!(run.due(), "cb");
    assert_eq!(with_failed_step().end(false), "cba");
    assert_eq!(with_failed_step().end(true), "cbA");
}

/// `1` releases a key that is held until the commit, and `2` one that is held until the end.
fn with_keys(is_outermost: bool, names: &str) -> Run {
    let mut run = Run::new(is_outermost, "a");
    run.ledger
        .register_release(run.next.advance(), Until::End, '2');
    run.ledger
        .register_release(run.next.advance(), Until::Commit, '1');
    run.register(names);
    run
}

#[test]
fn a_key_is_released_after_every_undo_or_at_its_own_point_of_a_success() {
    assert_eq!(with_keys(true, "bB").end(false), "ba12");
    assert_eq!(with_keys(false, "bB").end(false), "ba12");
    assert_eq!(with_keys(true, "bB").end(true), "1B2");
    assert_eq!(with_keys(false, "bB").end(true), "");
    let mut failed_late = with_keys(true, "B");
    failed_late.ledger.commit();
    assert_eq!(failed_late.end(false), "1B2");
}

#[test]
fn a_key_waits_for_a_deferred_undo_and_for_a_second_try() {
    let (mut parent, mut step) = (Run::new(true, ""), with_keys(false, ""));
    step.ledger.end(false);
    step.ledger.defer_overdue();
    parent.adopt(step);
    assert_eq!(parent.due(), "");
    parent.ledger.resume_deferred();
    let failed = parent.ledger.take_due().unwrap();
    parent.ledger.note_failed_undo();
    parent.ledger.try_again_last(failed.action);
    assert_eq!(parent.due(), "");
    assert_eq!(parent.end(true), "a12");
}
