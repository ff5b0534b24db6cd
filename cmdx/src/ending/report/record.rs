//! Writing a report. The context decides when to write, and nothing here knows the run's phase.

use std::mem::{self, ManuallyDrop};

use serde_json::{Map, Value};
use uuid::Uuid;

use super::ids::Ids;
use super::{ByChain, Report};
use crate::ending::cause::Cause;
use crate::ending::flow::signal::{Answer, Literal, Signal};
use crate::stack::declaration::Declaration;
use crate::support::ambient::{Correlator, Id};
use crate::{Errors, Status};

impl Report {
    #[inline]
    pub(crate) const fn blank() -> Self {
        Self {
            task: None,
            literal: None,
            details: ManuallyDrop::new(None),
            ids: ManuallyDrop::new(Ids::new()),
            status: Status::Failed,
            by_chain: ByChain::Nothing,
            is_before_work: false,
        }
    }

    /// Puts a new report in this one's chain, with its correlation id.
    #[inline]
    pub(crate) fn adopt(&mut self, child: &mut Self) {
        self.ids.adopt(&mut child.ids);
        match self.own_correlation_id() {
            Some(id) => child.set_correlation_id(id.to_owned()),
            None if self.by_chain != ByChain::Nothing => child.by_chain = ByChain::Correlation,
            None => {}
        }
    }

    /// Makes the chain id the correlation id, in the metadata too, without making that id. It
    /// gives `None` if there is another id, or other metadata.
    #[inline]
    pub(crate) fn correlate_by_chain(&mut self) -> Option<Id> {
        if self.has_details()
            || self.literal.is_some()
            || self.by_chain == ByChain::Nothing && Correlator::is_set()
        {
            return None;
        }
        self.by_chain = ByChain::CorrelationAndKey;
        Some(self.ids.share_chain())
    }

    /// Allocates the details, and copies into them the metadata that was only implied so far.
    pub(super) fn spell_out(&mut self) {
        let details = self.details.get_or_insert_default();
        if self.by_chain == ByChain::CorrelationAndKey {
            self.by_chain = ByChain::Correlation;
            details.metadata = self.ids.chain().as_correlation().1.clone();
        }
        if let Some(literal) = self.literal.take_if(|literal| literal.keys.is_some()) {
            self.record(literal.into());
        }
    }

    /// Whether the report can point to this literal halt and copy nothing, which needs the halt's
    /// keys to be the only metadata.
    #[inline]
    pub(crate) fn can_hold(&self, literal: &Literal) -> bool {
        literal.keys.is_none() || !self.has_details() && self.by_chain != ByChain::CorrelationAndKey
    }

    #[inline]
    pub(crate) fn declaration(&self) -> &'static Declaration {
        self.task.unwrap_or(&Declaration::EMPTY)
    }

    /// Whether it is the report of a run of this task, whose declaration is a static.
    #[inline]
    pub(crate) fn is_of(&self, task: &'static Declaration) -> bool {
        self.task.is_some_and(|own| std::ptr::eq(own, task))
    }

    #[inline]
    pub(crate) fn set_declaration(&mut self, task: &'static Declaration) {
        self.task = Some(task);
    }

    /// The task id, if anyone has read it.
    pub(crate) fn known_task_id(&self) -> Option<Uuid> {
        self.ids.known_task()
    }

    pub(crate) fn set_task_id(&mut self, id: Uuid) {
        self.ids.set_task(id);
    }

    pub(crate) fn set_correlation_id(&mut self, id: String) {
        self.details_mut().correlation_id = Some(id);
    }

    pub(crate) fn metadata_mut(&mut self) -> &mut Map<String, Value> {
        &mut self.details_mut().metadata
    }

    #[inline]
    pub(crate) fn has_details(&self) -> bool {
        self.details.is_some()
    }

    pub(crate) fn shared_cause(&self) -> Option<&Cause> {
        self.details.as_ref()?.cause.as_ref()
    }

    /// The rejection, or else the cause.
    pub(crate) fn shared_error(&self) -> Option<&Cause> {
        let details = self.details.as_ref()?;
        details.rejection.as_ref().or(details.cause.as_ref())
    }

    /// Visits every error that this report shares.
    pub(crate) fn for_each_error(&mut self, visit: &mut dyn FnMut(&mut Cause)) {
        if let Some(details) = &mut *self.details {
            details
                .rejection
                .iter_mut()
                .chain(&mut details.cause)
                .for_each(&mut *visit);
            let steps = details
                .history
                .iter_mut()
                .flat_map(|history| &mut history.steps);
            steps.for_each(|step| step.for_each_error(visit));
        }
    }

    /// Puts back the error that [`shared_error`](Self::shared_error) gave.
    pub(crate) fn restore_error(&mut self, error: Cause) {
        let details = self.details_mut();
        if let Some(slot) = details.rejection.as_mut().or(details.cause.as_mut()) {
            *slot = error;
        }
    }

    #[inline]
    pub(crate) fn set_retries(&mut self, retries: u32) {
        if retries != self.retries() {
            self.details_mut().retries = retries;
        }
    }

    #[inline]
    pub(crate) fn set_rolled_back(&mut self, rolled_back: bool) {
        if rolled_back || self.has_details() {
            self.details_mut().rolled_back = rolled_back;
        }
    }

    #[inline]
    pub(crate) fn record_success(&mut self) {
        self.status = Status::Success;
    }

    #[inline]
    pub(crate) fn record_answer(&mut self, answer: Answer, is_before_work: bool) {
        self.is_before_work = is_before_work;
        match answer {
            Answer::Success => self.record_success(),
            Answer::Literal(literal) if self.can_hold(literal) => self.record_literal(literal),
            answer => self.record(answer.into()),
        }
    }

    #[inline]
    pub(crate) fn record_literal(&mut self, literal: &'static Literal) {
        self.literal = Some(literal);
        self.status = literal.status;
    }

    fn record(&mut self, mut signal: Signal) {
        self.status = signal.status;
        let is_bare = signal.reason.is_none() && signal.cause.is_none() && signal.origin.is_none();
        if is_bare && signal.metadata.is_empty() {
            return;
        }
        let details = self.details_mut();
        if !signal.inherited.is_empty() || !signal.metadata.is_empty() {
            signal
                .inherited
                .retain(|key, _| !details.metadata.contains_key(key));
            let own = signal
                .metadata
                .iter()
                .map(|(key, value)| (key.clone(), value.clone()));
            for (key, value) in signal.inherited.into_iter().chain(own) {
                let before = details.metadata.insert(key.clone(), value);
                details.overwritten.push((key, before));
            }
            details.halt_keys = signal.metadata;
        }
        details.reason = signal.reason;
        details.cause = signal.cause;
        details.rejection = signal.rejection;
        details.errors = signal.errors;
        details.origin = signal.origin;
    }

    /// Takes back what a halt recorded.
    pub(crate) fn erase(&mut self) {
        (self.status, self.literal, self.is_before_work) = (Status::Failed, None, false);
        if let Some(details) = &mut *self.details {
            (details.reason, details.cause, details.origin) = (None, None, None);
            (details.rejection, details.errors) = (None, Errors::new());
            details.halt_keys.clear();
            for (key, value) in mem::take(&mut details.overwritten).into_iter().rev() {
                match value {
                    Some(value) => details.metadata.insert(key, value),
                    None => details.metadata.remove(&key),
                };
            }
        }
    }

    /// Puts the halt's keys back over whatever was written after it.
    pub(crate) fn reapply_halt_keys(&mut self) {
        if let Some(details) = &mut *self.details {
            for (key, value) in &details.halt_keys {
                if details.metadata.get(key) != Some(value) {
                    details.metadata.insert(key.clone(), value.clone());
                }
            }
        }
    }

    /// This settled report, as it would be had the run ended with this answer.
    pub(crate) fn answered_by(&self, answer: Answer) -> Self {
        let mut report = self.clone();
        report.erase();
        report.record_answer(answer, false);
        report
    }

    /// A report for a run that ended in this error before it was settled.
    pub(crate) fn failed_with(&self, error: &crate::Error) -> Self {
        let mut report = self.clone();
        report.erase();
        report.details_mut().reason = Some(error.to_string());
        report
    }
}
