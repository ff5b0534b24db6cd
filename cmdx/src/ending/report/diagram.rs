//! A report, as a picture.

use super::Report;
use crate::Status;
use crate::support::mermaid::{Chart, Class, Node};

const FAILED: Class = ("failed", "fill:#fdd,stroke:#c00,color:#000");
const SKIPPED: Class = ("skipped", "fill:#eee,stroke:#999,color:#000");
const UNDONE: Class = ("undone", "fill:#ffd,stroke:#a80,color:#000");

impl Report {
    /// A [Mermaid](https://mermaid.js.org) flowchart of the tree that `{:#}` prints. Failures and
    /// unfinished actions are red, skips grey, and what was undone yellow.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Book;
    ///
    /// #[task]
    /// impl Book {
    ///     fn work(&mut self) -> Flow { fail!("sold out") }
    /// }
    ///
    /// assert!(Book.execute()?.to_mermaid().contains(r#"n1["Book failed<br>sold out"]:::failed"#));
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    pub fn to_mermaid(&self) -> String {
        let mut chart = Chart::new("LR");
        let root = self.draw(&mut chart);
        for action in self.unfinished() {
            let node = chart.node(
                &[action.name().to_owned(), action.error().to_string()],
                Some(FAILED),
            );
            chart.link(root, "-. unfinished .->", node);
        }
        chart.finish()
    }

    fn draw(&self, chart: &mut Chart) -> Node {
        let lines = [
            Some(format!("{} {}", self.task_name(), self.status())),
            self.reason().map(str::to_owned),
            self.retries_in_words(),
            self.rolled_back().then(|| "rolled back".to_owned()),
        ];
        let class = match self.status() {
            Status::Failed => Some(FAILED),
            Status::Skipped => Some(SKIPPED),
            _ => self.rolled_back().then_some(UNDONE),
        };
        let own = chart.node(&Vec::from_iter(lines.into_iter().flatten()), class);
        for step in self.steps() {
            let node = step.draw(chart);
            chart.link(own, "-->", node);
        }
        for name in self.undone() {
            let node = chart.node(std::slice::from_ref(name), Some(UNDONE));
            chart.link(own, "-. undone by .->", node);
        }
        own
    }
}
