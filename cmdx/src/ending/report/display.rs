//! A report, for people.

use std::fmt;

use super::Report;

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.task_name(), self.status())?;
        if let Some(origin) = self.origin().filter(|origin| *origin != self.task_name()) {
            write!(f, " in {origin}")?;
        }
        // A failed check's reason lists each invalid field.
        if let Some(reason) = self.reason() {
            write!(f, ": {reason}")?;
        }
        match self.retries() {
            0 => {}
            1 => f.write_str(" (1 retry)")?,
            retries => write!(f, " ({retries} retries)")?,
        }
        if self.rolled_back() {
            f.write_str(" (rolled back)")?;
        }
        Ok(())
    }
}

impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Report")
            .field("task", &self.task_name())
            .field("status", &self.status())
            .field("reason", &self.reason())
            .field("metadata", self.metadata())
            .field("cause", &self.cause())
            .field("errors", self.errors())
            .field("origin", &self.origin())
            .field("retries", &self.retries())
            .field("rolled_back", &self.rolled_back())
            .finish_non_exhaustive()
    }
}
