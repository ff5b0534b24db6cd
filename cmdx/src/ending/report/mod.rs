//! The record of a run.

mod diagram;
mod display;
pub(crate) mod history;
mod ids;
mod record;
#[cfg(feature = "serde")]
mod wire;

use std::error::Error as StdError;
use std::mem::ManuallyDrop;
use std::sync::LazyLock;

use serde_json::{Map, Value};
use uuid::Uuid;

use crate::ending::cause::Cause;
use crate::ending::flow::signal::{Literal, Signal};
use crate::stack::declaration::Declaration;
use crate::{Errors, State, Status};
use ids::Ids;

/// All of an [`Outcome`](crate::Outcome) but the task.
///
/// It displays as the task, the status, the reason and each invalid field. With the `serde`
/// feature it serializes in a versioned shape, described in `docs/formats.md`.
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Invite { #[input(present)] email: String }
///
/// #[task]
/// impl Invite {
///     fn work(&mut self) {}
/// }
///
/// let report = Invite { email: String::new() }.execute()?.into_report();
/// assert_eq!(report.status(), Status::Failed);
/// assert_eq!(report.errors().get("email"), ["must be present"]);
/// assert_eq!(report.to_string(), "Invite failed: email must be present");
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone)]
pub struct Report {
    details: ManuallyDrop<Option<Box<Details>>>,
    literal: Option<&'static Literal>,
    ids: ManuallyDrop<Ids>,
    /// This is `None` until a run starts.
    task: Option<&'static Declaration>,
    status: Status,
    by_chain: ByChain,
    /// Whether it was settled before its own `work` had ever begun.
    is_before_work: bool,
}

impl Drop for Report {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        self.ids.release_with(&mut self.details);
    }
}

/// Where the report uses the chain id, which so need not be generated until it is read.
#[derive(Clone, Copy, PartialEq)]
enum ByChain {
    Nothing,
    /// As the correlation id, unless the details have one.
    Correlation,
    /// As the correlation id, and as the metadata's `correlation_id`. There are then no details.
    CorrelationAndKey,
}

/// What a plain run never needs, and so never allocates.
#[derive(Clone, Default)]
struct Details {
    /// The name of a deserialized report's task.
    task: Option<String>,
    reason: Option<String>,
    metadata: Map<String, Value>,
    /// The settling halt's keys, which win over later writes too.
    halt_keys: Map<String, Value>,
    /// What the settling halt overwrote, to put back if the run is unsettled.
    overwritten: Vec<(String, Option<Value>)>,
    cause: Option<Cause>,
    rejection: Option<Cause>,
    errors: Errors,
    retries: u32,
    rolled_back: bool,
    origin: Option<String>,
    correlation_id: Option<String>,
    history: Option<Box<history::History>>,
}

impl Report {
    fn details(&self) -> &Details {
        static EMPTY: LazyLock<Details> = LazyLock::new(Details::default);
        self.details.as_deref().unwrap_or_else(|| &EMPTY)
    }

    /// The metadata of the literal halt that settled the run.
    fn literal_keys(&self) -> Option<&Map<String, Value>> {
        Some(self.literal?.keys?)
    }

    /// This failure, as a halt for another run to pass on.
    pub(crate) fn to_signal(&self) -> Signal {
        let details = self.details();
        Signal {
            status: Status::Failed,
            reason: self.reason().map(str::to_owned),
            metadata: self.literal_keys().unwrap_or(&details.halt_keys).clone(),
            inherited: self.metadata().clone(),
            cause: details.cause.clone(),
            rejection: details.rejection.clone(),
            errors: details.errors.clone(),
            origin: self.origin().map(str::to_owned),
        }
    }

    fn details_mut(&mut self) -> &mut Details {
        if self.details.is_none() {
            self.spell_out();
        }
        self.details.get_or_insert_default()
    }

    /// The task's own name, without its path.
    pub fn task_name(&self) -> &str {
        let stored = self
            .details
            .as_ref()
            .and_then(|details| details.task.as_deref());
        stored.unwrap_or(self.declaration().identity.name)
    }

    /// This run's UUIDv7, made on first use.
    pub fn task_id(&self) -> Uuid {
        self.ids.task()
    }

    /// The UUIDv7 shared by a root run and all its nested runs, made on first use.
    pub fn chain_id(&self) -> Uuid {
        self.ids.chain().id()
    }

    /// The correlation id, if the caller or a layer set one.
    pub fn correlation_id(&self) -> Option<&str> {
        let by_chain =
            || (self.by_chain != ByChain::Nothing).then(|| &*self.ids.chain().as_correlation().0);
        self.own_correlation_id().or_else(by_chain)
    }

    #[inline]
    fn own_correlation_id(&self) -> Option<&str> {
        self.details.as_ref()?.correlation_id.as_deref()
    }

    /// How the run ended.
    #[inline]
    pub fn status(&self) -> Status {
        self.status
    }

    /// Complete for a success, else interrupted.
    #[inline]
    pub fn state(&self) -> State {
        self.status().state()
    }

    /// Whether it succeeded.
    #[inline]
    pub fn is_success(&self) -> bool {
        self.status() == Status::Success
    }

    /// Whether it was skipped.
    #[inline]
    pub fn is_skipped(&self) -> bool {
        self.status() == Status::Skipped
    }

    /// Whether it failed.
    #[inline]
    pub fn is_failed(&self) -> bool {
        self.status() == Status::Failed
    }

    /// Whether it did not fail.
    #[inline]
    pub fn is_ok(&self) -> bool {
        !self.is_failed()
    }

    /// Whether it did not succeed.
    #[inline]
    pub fn is_ko(&self) -> bool {
        !self.is_success()
    }

    /// The halt's reason, or the message of the error that failed `work`.
    #[inline]
    pub fn reason(&self) -> Option<&str> {
        match self.literal {
            Some(literal) => literal.reason,
            None => self.details.as_ref()?.reason.as_deref(),
        }
    }

    /// The context's metadata, with the halt's keys over it.
    pub fn metadata(&self) -> &Map<String, Value> {
        match self.literal_keys() {
            Some(keys) => keys,
            None if self.by_chain == ByChain::CorrelationAndKey => {
                &self.ids.chain().as_correlation().1
            }
            None => &self.details().metadata,
        }
    }

    /// The error behind the outcome. After deserializing, only its chain of messages remains.
    pub fn cause(&self) -> Option<&(dyn StdError + Send + Sync + 'static)> {
        self.details.as_ref()?.cause.as_deref()
    }

    /// The first `E` in the source chain of the rejection or the cause.
    ///
    /// It sees through `Box<E>`, `Arc<E>`, `io::Error` and `anyhow`. It cannot see the error
    /// inside an `#[error(transparent)]` variant, which is no part of the chain: ask for the enum.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Parse;
    ///
    /// #[task]
    /// impl Parse {
    ///     fn work(&mut self) -> Flow<u8> { Ok("x".parse()?) }
    /// }
    ///
    /// assert!(Parse.execute()?.downcast_ref::<std::num::ParseIntError>().is_some());
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    pub fn downcast_ref<E: StdError + Send + Sync + 'static>(&self) -> Option<&E> {
        self.shared_error()?.find()
    }

    /// The metadata's `code`, or `"invalid"` for invalid input. [`reject!`](crate::reject) has an
    /// example.
    pub fn code(&self) -> Option<&str> {
        let code = self.metadata().get("code").and_then(Value::as_str);
        code.or_else(|| self.errors().are_about_input().then_some("invalid"))
    }

    /// Whether it failed before its own `work` had ever begun.
    pub(crate) fn failed_before_work(&self) -> bool {
        self.is_before_work && self.is_failed()
    }

    /// Whether it failed by a rejection or by invalid input.
    pub(crate) fn is_rejected(&self) -> bool {
        self.details().rejection.is_some() || self.errors().are_about_input()
    }

    /// The invalid inputs, or the missing outputs.
    pub fn errors(&self) -> &Errors {
        &self.details().errors
    }

    /// How many times `work` was retried.
    #[inline]
    pub fn retries(&self) -> u32 {
        self.details.as_ref().map_or(0, |details| details.retries)
    }

    /// Whether the task's `rollback` ran to its end, in its own run or, for a step, later.
    #[inline]
    pub fn rolled_back(&self) -> bool {
        self.details().rolled_back || self.was_rolled_back_later()
    }

    /// For a failure, the task whose failure it is: this one, or a nested one.
    pub fn origin(&self) -> Option<&str> {
        let origin = self.details().origin.as_deref();
        self.is_failed().then(|| origin.unwrap_or(self.task_name()))
    }
}
