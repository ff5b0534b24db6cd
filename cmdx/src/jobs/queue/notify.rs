//! Waking apalis's own listening workers on Postgres, once a job is committed.
//!
//! A `NOTIFY` holds a lock on the whole server until its commit is on disk, so no operation's transaction sends one.

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::json;

use crate::db::driver::Driver;
use crate::db::sql::{Access, Argument, Statement};
use crate::db::state::TransactionState;
use crate::support::waiting::lock;

/// The jobs of this long are announced together.
const PAUSE: Duration = Duration::from_millis(50);

/// A worker that hears of this many goes on to fetch the rest by itself.
const MOST: usize = 1000;

/// What has yet to be sent, for the address of each pool that has a sender.
static UNSENT: Mutex<BTreeMap<usize, Vec<String>>> = Mutex::new(BTreeMap::new());

/// Has the job announced, as apalis's trigger would, soon after the transaction has committed.
pub(super) fn after_commit(transaction: &TransactionState, queue: String, id: String) {
    let (driver, event) = (
        Arc::clone(&transaction.driver),
        json!({ "job_type": queue, "id": id }),
    );
    transaction.at_commit(Arc::new(move |_| {
        announce(&driver, event.to_string());
        Box::pin(ready(()))
    }));
}

fn announce(driver: &Arc<dyn Driver>, event: String) {
    let Ok(runtime) = tokio::runtime::Handle::try_current() else {
        return;
    };
    let is_first = {
        let mut unsent = lock(&UNSENT);
        let events = unsent.entry(driver.address()).or_default();
        events.extend((events.len() < MOST).then_some(event));
        events.len() == 1
    };
    if is_first {
        runtime.spawn(Sender(Some(Arc::clone(driver))).send());
    }
}

/// Takes the events of its pool, even if its runtime ends first, so that the next event starts a new sender.
struct Sender(Option<Arc<dyn Driver>>);

impl Sender {
    fn take(&mut self) -> Option<(Vec<String>, Arc<dyn Driver>)> {
        let driver = self.0.take()?;
        Some((lock(&UNSENT).remove(&driver.address())?, driver))
    }

    async fn send(mut self) {
        tokio::time::sleep(PAUSE).await;
        if let Some((events, driver)) = self.take() {
            let sql = format!(
                "SELECT CAST(pg_notify('apalis::job::insert', item.value) AS TEXT) FROM {}",
                driver.dialect().strings("$1")
            );
            // Those workers also poll, so an announcement that is lost only delays a job.
            let _ = driver
                .query(Statement(sql, vec![Argument::list(events)]), Access::Write)
                .await;
        }
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.take();
    }
}
