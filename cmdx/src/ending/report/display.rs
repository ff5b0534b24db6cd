//! A report, for people.

use std::fmt;

use super::Report;
use crate::support::one_line::one_line;

/// One line, or with `{:#}` a tree.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_line(f)?;
        if f.alternate() {
            return self.write_branches(f, &mut String::new());
        }
        self.unfinished()
            .iter()
            .try_for_each(|action| write!(f, " (unfinished: {action})"))
    }
}

impl Report {
    /// How the run ended, with nothing of its steps and actions.
    pub(super) fn line(&self) -> impl fmt::Display {
        fmt::from_fn(|f| self.write_line(f))
    }

    pub(super) fn retries_in_words(&self) -> Option<String> {
        match self.retries() {
            0 => None,
            1 => Some("1 retry".to_owned()),
            retries => Some(format!("{retries} retries")),
        }
    }

    fn write_branches(&self, f: &mut fmt::Formatter<'_>, indent: &mut String) -> fmt::Result {
        // A parent lists its steps' unfinished actions too.
        let unfinished = if indent.is_empty() {
            self.unfinished()
        } else {
            &[]
        };
        let steps = self
            .steps()
            .iter()
            .map(|step| (step.line().to_string(), Some(step)));
        let undone = self
            .undone()
            .iter()
            .map(|name| (format!("undone: {name}"), None));
        let unfinished = unfinished
            .iter()
            .map(|action| (format!("unfinished: {action}"), None));
        let mut branches = steps.chain(undone).chain(unfinished).peekable();
        while let Some((line, step)) = branches.next() {
            let (fork, stem) = match branches.peek() {
                Some(_) => ("├─ ", "│  "),
                None => ("└─ ", "   "),
            };
            write!(f, "\n{indent}{fork}{}", one_line(line))?;
            if let Some(step) = step {
                indent.push_str(stem);
                step.write_branches(f, indent)?;
                indent.truncate(indent.len() - stem.len());
            }
        }
        Ok(())
    }

    fn write_line(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.task_name(), self.status())?;
        if let Some(origin) = self.origin().filter(|origin| *origin != self.task_name()) {
            write!(f, " in {origin}")?;
        }
        // A failed check's reason lists each invalid field.
        if let Some(reason) = self.reason() {
            write!(f, ": {}", one_line(reason))?;
        }
        if let Some(retries) = self.retries_in_words() {
            write!(f, " ({retries})")?;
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
            .field("steps", &self.steps())
            .field("unfinished", &self.unfinished())
            .finish_non_exhaustive()
    }
}
