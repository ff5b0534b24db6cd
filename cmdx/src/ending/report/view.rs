//! What a report says, from whichever of its fields holds it.

use std::sync::LazyLock;

use serde_json::{Map, Value};

use super::ids::Chain;
use super::{ByChain, Details, Report};
use crate::Status;
use crate::ending::flow::signal::{Literal, Signal};
use crate::stack::declaration::Declaration;

/// A report, borrowed a field at a time. A call that takes this is not given the report's address,
/// so the optimizer can still see all that happens to the outcome around it.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    task: &'static Declaration,
    status: Status,
    literal: Option<&'static Literal>,
    details: Option<&'a Details>,
    /// The chain, if its id is the only metadata.
    only_key: Option<&'a Chain>,
}

impl Report {
    #[inline(always)]
    pub(super) fn view(&self) -> View<'_> {
        let is_only_key = self.by_chain == ByChain::CorrelationAndKey;
        View {
            task: self.declaration(),
            status: self.status,
            literal: self.literal,
            details: self.details.as_deref(),
            only_key: self.ids.shared_chain().filter(|_| is_only_key),
        }
    }

    /// This failure, as another run's halt.
    #[inline(always)]
    pub(crate) fn to_signal(&self) -> Signal {
        self.view().to_signal()
    }
}

impl<'a> View<'a> {
    pub(super) fn details(self) -> &'a Details {
        static EMPTY: LazyLock<Details> = LazyLock::new(Details::default);
        self.details.unwrap_or_else(|| &EMPTY)
    }

    pub(super) fn task_name(self) -> &'a str {
        let stored = self.details.and_then(|details| details.task.as_deref());
        stored.unwrap_or(self.task.identity.name)
    }

    #[inline]
    pub(super) fn reason(self) -> Option<&'a str> {
        match self.literal {
            Some(literal) => literal.reason,
            None => self.details?.reason.as_deref(),
        }
    }

    fn literal_keys(self) -> Option<&'a Map<String, Value>> {
        Some(self.literal?.keys?)
    }

    pub(super) fn metadata(self) -> &'a Map<String, Value> {
        self.literal_keys()
            .or_else(|| Some(&self.only_key?.as_correlation().1))
            .unwrap_or_else(|| &self.details().metadata)
    }

    pub(super) fn origin(self) -> Option<&'a str> {
        let origin = self.details().origin.as_deref();
        (self.status == Status::Failed).then(|| origin.unwrap_or(self.task_name()))
    }

    fn to_signal(self) -> Signal {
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
}
