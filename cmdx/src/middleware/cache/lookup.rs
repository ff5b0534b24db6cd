//! One run's use of the cache, written once for sync and async tasks.

use std::time::Duration;

use super::single_flight::{End, Leader};
use super::store::{Lease, Store};
use crate::middleware::internals::{ActionId, Body, Kind};
use crate::middleware::setting::note_swallowed;
use crate::support::executor::at_once;
use crate::support::waiting::{wait_for, wait_for_async};
use crate::{Flow, RunContext};
use futures_util::future::BoxFuture;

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
    /// This comes after `leader`, whose key names it, so that it is dropped later.
    pub(super) lease: Option<Lease>,
    pub(super) first_action: ActionId,
}

impl CacheLookup {
    /// The stored entry.
    pub(super) fn get<'a>(&'a mut self, cx: &'a mut RunContext) -> BoxFuture<'a, Option<Vec<u8>>> {
        Box::pin(async move {
            let entry = self.store.get(&self.key, self.may_await).await;

            entry
                .inspect_err(|error| note_swallowed(cx, ERROR_KEY, error))
                .ok()?
        })
    }

    /// After a miss, takes the key's lease, and gives the entry of a run that was making it.
    pub(super) fn wait_or_lead<'a>(
        &'a mut self,
        cx: &'a mut RunContext,
    ) -> BoxFuture<'a, Option<Vec<u8>>> {
        Box::pin(async move {
            let mut stored = None;
            match self.store.lease(&self.key, self.may_await).await {
                Ok((lease, entry)) => (self.lease, stored) = (Some(lease), entry),
                Err(error) => note_swallowed(cx, ERROR_KEY, &error),
            }
            let mut leading = cx.get::<Leading>().cloned().unwrap_or_default();
            // The leader may need the very lock or connection that an open transaction holds.
            if stored.is_some() || cx.has_transactions() || leading.0.contains(&self.key) {
                return stored;
            }
            // Only runs with one lease share a value, so none crosses a `forget` or between stores.
            let holder = self
                .lease
                .as_ref()
                .map_or_else(|| self.store.id(), Lease::id);
            let (name, until) = (
                format!("{holder} {}", self.key),
                cx.times().end_of_wait(LONGEST_WAIT),
            );
            let leader = loop {
                let flight = match Leader::take(&name) {
                    Ok(leader) => break leader,
                    Err(flight) => flight,
                };
                let end = match self.may_await {
                    true => wait_for_async(&flight.ended, until, || flight.end()).await,
                    false => wait_for(&flight.ended, until, || flight.end()),
                };
                if let End::Finished(entry) = end? {
                    return entry;
                }
            };
            leading.0.push(self.key.clone());
            cx.insert(leading);
            self.leader = Some(leader);
            // Another run may have finished between the lease and now.
            self.lease.as_ref()?;
            self.store.get(&self.key, self.may_await).await.ok()?
        })
    }

    /// Lets those who wait for this run all go on at once, since it has ended with no entry.
    pub(super) fn give_up(self) {
        self.leader
            .into_iter()
            .for_each(|leader| leader.finish(None));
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
                false => Body::of_closure(|| at_once(self.store_now(entry))),
            };
            cx.register_quietly(Kind::Commit, body, |cx, error| {
                note_swallowed(cx, ERROR_KEY, &**error)
            });
        })
    }

    async fn store_now(self, entry: Vec<u8>) -> Flow {
        let stored = match &self.lease {
            Some(lease) => lease.set(&self.key, &entry, self.ttl, self.may_await).await,
            None => Ok(()),
        };
        if let Some(leader) = self.leader {
            leader.finish(Some(entry));
        }
        stored
    }
}
