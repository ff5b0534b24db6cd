//! Stacks and reports as Mermaid flowcharts.

use cmdx::middleware::{Timeout, Timing};
use cmdx::prelude::*;

struct Base;

#[stack]
impl Base {
    register!(middleware, Timing);
    register!(retry, limit: 1, delay: std::time::Duration::ZERO);
}

#[task]
struct Reserve;

#[task]
impl Reserve {
    fn work(&mut self) {}
    fn rollback(&mut self) {}
}

#[task]
struct Refund;

#[task]
impl Refund {
    fn work(&mut self) -> Flow {
        fail!("closed")
    }
}

#[task]
struct Book(&'static str);

#[task(extends = Base)]
impl Book {
    register!(middleware, Timeout, name: "slow", if: |task| task.0 > "a");
    register!(on_failed, || {});

    fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.on_undo(Refund);
        cx.step(Reserve)?;
        fail!(self.0)
    }
}

#[test]
fn a_stack_shows_its_gates_and_what_it_inherits() {
    assert_eq!(
        Book::explain().to_mermaid(),
        r#"flowchart TD
  n1["Book"]
  n2["Timing<br>from Base"]:::inherited
  n1 --> n2
  n3["Timeout<br>named slow<br>if #124;task#124; task#46;0 #62; #34;a#34;"]
  n2 --> n3
  n4["work"]
  n3 --> n4
  n2 -. else .-> n4
  n5["closure"]
  n4 -. on_failed .- n5
  n6["any error<br>from Base"]:::inherited
  n4 -. retry .- n6
  classDef inherited fill:#eee,stroke:#999,color:#000"#
    );
}

#[test]
fn a_report_shows_its_failures_and_what_was_undone() {
    assert_eq!(
        Book("sold out").execute().unwrap().to_mermaid(),
        r#"flowchart LR
  n1["Book failed<br>sold out"]:::failed
  n2["Reserve success<br>rolled back"]:::undone
  n1 --> n2
  n3["Reserve#58;#58;rollback"]:::undone
  n1 -. undone by .-> n3
  n4["Refund<br>closed"]:::failed
  n1 -. unfinished .-> n4
  classDef failed fill:#fdd,stroke:#c00,color:#000
  classDef undone fill:#ffd,stroke:#a80,color:#000"#
    );
}

#[test]
fn a_reason_stays_text() {
    let chart = Book("\"]\n<b>_é_ direction TB #1;")
        .execute()
        .unwrap()
        .to_mermaid();
    let label = "#34;#93;#32;#60;b#62;#95;#233;#95; direction#32;TB #35;1#59;";
    assert_eq!(
        chart.lines().nth(1).unwrap(),
        format!("  n1[\"Book failed<br>{label}\"]:::failed")
    );
}
