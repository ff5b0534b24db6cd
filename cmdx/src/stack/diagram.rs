//! An [`Explanation`], as a picture.

use super::explain::{Explanation, Registration};
use crate::support::mermaid::{Chart, Class, Node};

const INHERITED: Class = ("inherited", "fill:#eee,stroke:#999,color:#000");

impl Explanation {
    /// A [Mermaid](https://mermaid.js.org) flowchart of the layers down to `work`, with the other
    /// entries beside that. A gated layer has a dotted way round it, and an inherited entry is grey
    /// and names its stack.
    ///
    /// ```
    /// use cmdx::{middleware::Timing, prelude::*};
    ///
    /// #[task]
    /// struct Export;
    ///
    /// #[task]
    /// impl Export {
    ///     register!(middleware, Timing);
    ///     fn work(&mut self) {}
    /// }
    ///
    /// assert_eq!(Export::explain().to_mermaid(), r#"flowchart TD
    ///   n1["Export"]
    ///   n2["Timing"]
    ///   n1 --> n2
    ///   n3["work"]
    ///   n2 --> n3"#);
    /// ```
    pub fn to_mermaid(&self) -> String {
        let mut chart = Chart::new("TD");
        let mut outer = chart.node(&[self.task_name().to_owned()], None);
        let mut before_gate = None;
        let wraps = |entry: &&Registration| entry.kind() == "around_execution";
        let layers = self
            .middleware()
            .iter()
            .chain(self.callbacks().iter().filter(wraps));
        for layer in layers.map(Some).chain([None]) {
            let node = match layer {
                Some(layer) => self.node(&mut chart, layer),
                None => chart.node(&["work".to_owned()], None),
            };
            chart.link(outer, "-->", node);
            if let Some(start) = before_gate {
                chart.link(start, "-. else .->", node);
            }
            let is_gated =
                layer.is_some_and(|layer| layer.if_gate().or(layer.unless_gate()).is_some());
            (before_gate, outer) = (is_gated.then_some(outer), node);
        }
        let others = self
            .callbacks()
            .iter()
            .filter(|entry| !wraps(entry))
            .chain(self.policies());
        for entry in others {
            let node = self.node(&mut chart, entry);
            chart.link(outer, &format!("-. {} .-", entry.kind()), node);
        }
        chart.finish()
    }

    fn node(&self, chart: &mut Chart, entry: &Registration) -> Node {
        let is_inherited = entry.stack() != self.task_name();
        let lines = [
            Some(entry.name().to_owned()),
            entry.label().map(|label| format!("named {label}")),
            entry.if_gate().map(|gate| format!("if {gate}")),
            entry.unless_gate().map(|gate| format!("unless {gate}")),
            is_inherited.then(|| format!("from {}", entry.stack())),
        ];
        chart.node(
            &Vec::from_iter(lines.into_iter().flatten()),
            is_inherited.then_some(INHERITED),
        )
    }
}
