//! One run's use of the cache, written once for sync and async tasks.

use std::time::Duration;

use super::single_flight::Leader;
use super::store::Store;
use crate::middleware::internals::ActionId;
use crate::middleware::internals::Body;
use crate::middleware::setting::note_swallowed;
use crate::support::executor::{BoxFuture, poll_once};
use crate::support::waiting::{wait_for, wait_for_async};
use crate::{Flow, RunContext};

pub(super) const ERROR_KEY: &str = "cache_error";

/// How long a miss waits for other runs, so that one which hangs does not hold up the rest.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// The keys that a run and its parents are computing, and so must not wait for.
#[derive(Clone, Default)]
struct Leading(Vec<String>);

pub(super) struct CacheLookup {
    pub(super) store: Store,
    pub(super) key: String,
    pub(super) ttl: Duration,
    /// Unless this is set, every future here is ready at once.
    pub(super) may_await: bool,
    pub(super) leader: Option<Leader>,
    pub(super) first_action: ActionId,
}

impl CacheLookup {
    /// The entry, perhaps after waiting for the run that makes it.
    pub(super) fn look_up<'a>(
        &'a mut self,
        cx: &'a mut RunContext,
    ) -> BoxFuture<'a, Option<Vec<u8>>> {
        Box::pin(async move {
            let first = self.store.get(&self.key, self.may_await).await;
            let first = first.inspect_err(|error| note_swallowed(cx, ERROR_KEY, error));
            if let Ok(Some(entry)) = first {
                return Some(entry);
            }
            let mut leading = cx.get::<Leading>().cloned().unwrap_or_default();
            // The leader may need the very lock or connection that an open transaction holds.
            if cx.has_transactions() || leading.0.contains(&self.key) {
                return None;
            }
            let until = cx.end_of_wait(LONGEST_WAIT);
            let leader = loop {
                let flight = match Leader::take(&self.key) {
                    Ok(leader) => break leader,
                    Err(flight) => flight,
                };
                let entry = match self.may_await {
                    true => wait_for_async(&flight.ended, until, || flight.entry()).await,
                    false => wait_for(&flight.ended, until, || flight.entry()),
                };
                if let Some(entry) = entry? {
                    return Some(entry);
                }
            };
            leading.0.push(self.key.clone());
            cx.insert(leading);
            self.leader = Some(leader);
            // Another run may have finished between the miss and now.
            first.ok()?;
            self.store.get(&self.key, self.may_await).await.ok()?
        })
    }

    /// Stores a success now, or at the commit if it could yet be taken back.
    pub(super) fn keep(mut self, cx: &mut RunContext, entry: Vec<u8>) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            if !cx.may_be_taken_back(self.first_action) {
                let stored = self.store_now(entry).await;
                return stored.unwrap_or_else(|error| note_swallowed(cx, ERROR_KEY, &error));
            }
            // A parent may go on for long, and may ask for this key again.
            self.leader.take_if(|_| cx.is_nested());
            let body = match self.may_await {
                true => Body::of_future(self.store_now(entry)),
                false => Body::of_closure(|| poll_once(self.store_now(entry)).unwrap_or(Ok(()))),
            };
            cx.on_commit_quietly(body, |cx, error| note_swallowed(cx, ERROR_KEY, &**error));
        })
    }

    async fn store_now(self, entry: Vec<u8>) -> Flow {
        let stored = self
            .store
            .set(self.key, entry.clone(), self.ttl, self.may_await)
            .await;
        self.leader
            .into_iter()
            .for_each(|leader| leader.finish(&entry));
        stored
    }
}
