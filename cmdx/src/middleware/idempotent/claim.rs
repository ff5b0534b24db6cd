//! A key that a run is the first to use, and what becomes of it when the run ends.

use futures_util::future::BoxFuture;
use serde_json::{Map, Value};

use super::expiry;
use super::record::KeyRecord;
use crate::db::open::OpenTransaction;
use crate::db::saga::SagaState;
use crate::middleware::internals::{ActionId, Checkpoint, StoredValue, Terms, Watched};
use crate::middleware::saved::Saved;
use crate::{Flow, Halt, RunContext, Status, TaskData};

/// A key that this run has taken, and how things stood then.
pub(super) struct Claim {
    record: KeyRecord,
    digest: String,
    expires_at: i64,
    /// The task's full type name, if no other type may replay its answer.
    owner: Option<&'static str>,
    first_action: ActionId,
    checkpoint: Checkpoint,
    metadata: Map<String, Value>,
}

impl Claim {
    pub(super) fn new(
        cx: &RunContext,
        record: KeyRecord,
        digest: String,
        expires_at: i64,
        owner: Option<&'static str>,
    ) -> Self {
        Self {
            record,
            digest,
            expires_at,
            owner,
            first_action: cx.next_action(),
            checkpoint: cx
                .transactions()
                .map(|open| open.checkpoint(true))
                .unwrap_or_default(),
            metadata: cx.metadata().clone(),
        }
    }

    /// A caller with another pool has other keys, so the answer may depend on the pool that holds this one.
    pub(super) fn terms(&self) -> Terms {
        let driver = self.record.driver.clone();
        Terms {
            layer: "Idempotent",
            method: "scope",
            exemption: Some(Box::new(move |value| driver.is(value))),
        }
    }

    /// Whether a run that ended so may have kept anything, which a duplicate must not do again.
    fn is_used_up(&self, cx: &RunContext, result: &Flow<Status>) -> bool {
        match result {
            Ok(Status::Success) => true,
            Ok(Status::Skipped) => {
                cx.next_action() != self.first_action
                    || cx
                        .transactions()
                        .is_some_and(|open| open.was_used(&self.checkpoint))
            }
            _ => false,
        }
    }

    fn answer<T: TaskData + StoredValue>(&self, task: &T, watched: &Watched<'_>) -> Flow<String> {
        watched.check()?;
        let mut saved = Saved::of(task, watched.cx, &self.metadata)?;
        saved.task = self.owner.map(str::to_owned);
        Ok(saved.write()?)
    }
}

/// Stores the answer in the row of a key that is used up, and frees the row of any other.
pub(super) fn settle<'a, T: TaskData + StoredValue>(
    claim: Option<Claim>,
    task: &T,
    watched: Watched<'a>,
    result: Flow<Status>,
) -> BoxFuture<'a, Flow> {
    let used = claim
        .as_ref()
        .filter(|claim| claim.is_used_up(watched.cx, &result));
    let text = used.map(|claim| claim.answer(task, &watched));
    Box::pin(async move {
        let (cx, Some(claim)) = (&mut *watched.cx, claim) else {
            return result.map(drop);
        };
        if let Some(text) = text.transpose()? {
            if claim.record.is_leased()
                && let Some(saga) = SagaState::waiting(cx)
            {
                saga.begin(cx).await?;
            }
            claim
                .record
                .store(cx, &claim.digest, &text, claim.expires_at)
                .await?;
            expiry::note_stored(&OpenTransaction::innermost(cx)?.state, claim.record.table());
            return free_after_undo(claim, cx);
        }
        if claim.record.is_leased() {
            // A failure keeps its lease until it has been undone.
            if matches!(result, Ok(Status::Skipped)) {
                claim.record.free(cx).await?;
            }
            return result.map(drop);
        }
        let (depth, open) = (cx.depth(), OpenTransaction::innermost(cx)?);
        let driver = std::sync::Arc::clone(&open.state.driver);
        let is_rolled_back = !matches!(result, Ok(Status::Skipped)) && open.is_entered_at(depth);
        if claim.record.is_claimed() && !is_rolled_back {
            // A row with no result counts as free anyway, but a conflict must run the transaction again.
            let is_conflict =
                |error: &Halt| error.cause().is_some_and(|error| driver.is_conflict(error));
            claim
                .record
                .free(cx)
                .await
                .err()
                .filter(is_conflict)
                .map_or(Ok(()), Err)?;
        }
        result.map(drop)
    })
}

/// If the row may be committed before the whole operation is, has it deleted once the run is undone.
/// Otherwise a repeated run would be replayed as a success although its effects were taken back.
fn free_after_undo(claim: Claim, cx: &mut RunContext) -> Flow {
    let depth = cx.depth();
    if let Some(write) = OpenTransaction::innermost(cx)?.track_early_write(depth) {
        let body = claim
            .record
            .free_later(move || write.stands() == Some(true));
        cx.after_undo(claim.first_action, "freeing an idempotency key", body);
    }
    Ok(())
}
