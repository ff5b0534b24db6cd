//! `#[inputs]` and `nested`: the paths of their violations, and what they allocate.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use cmdx::prelude::*;
use serde::Deserialize;
use serde_json::json;

#[cmdx::inputs]
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Line {
    #[input(min = 1)]
    unit_count: u32,
    #[input(nested)]
    r#type: Option<Kind>,
    #[input(nested)]
    #[serde(default)]
    sub_lines: Vec<Line>,
}

#[cmdx::inputs]
#[derive(Clone, Deserialize)]
struct Kind(#[input(pattern = "^[a-z]+$")] String);

#[cmdx::inputs]
#[derive(Deserialize)]
struct Point(#[input(max = 99)] u8, #[input(max = 9)] u8);

#[cmdx::inputs]
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Paging {
    #[input(max = 100)]
    page_size: u32,
}

#[task]
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Order {
    #[input(nested)]
    line_items: Vec<Line>,
    #[input(nested)]
    by_host: BTreeMap<String, Box<[Option<Line>; 1]>>,
    #[input(nested)]
    drop_points: HashMap<u8, VecDeque<Point>>,
    #[input(nested)]
    #[serde(flatten)]
    paging: Paging,
}

#[task]
impl Order {
    fn work(&mut self) {}
}

fn paths(errors: &Errors) -> Vec<&str> {
    errors.violations().map(|found| found.path()).collect()
}

#[test]
fn a_path_is_renamed_at_every_depth() {
    let body = json!({
        "LineItems": [{"unitCount": 1}, {"unitCount": 0, "subLines": [{"unitCount": 1, "type": "A"}]}],
        "ByHost": {"unit_count.r#com": [{"unitCount": 0}]},
        "DropPoints": {"7": [[10, 9], [0, 10]]},
        "page-size": 101,
    });
    let outcome = serde_json::from_value::<Order>(body)
        .unwrap()
        .execute()
        .unwrap();
    let own = [
        "line_items[1].unit_count",
        "line_items[1].sub_lines[0].type.0",
        r#"by_host["unit_count.r#com"][0].unit_count"#,
        "drop_points.7[1].1",
        "paging.page_size",
    ];
    assert_eq!(paths(outcome.errors()), own);
    let read = [
        "LineItems[1].unitCount",
        "LineItems[1].subLines[0].type",
        r#"ByHost["unit_count.r#com"][0].unitCount"#,
        "DropPoints.7[1][1]",
        "page-size",
    ];
    assert_eq!(paths(&outcome.errors().with_serde_names()), read);
    assert_eq!(
        paths(
            &outcome
                .errors()
                .translate(|_| Some("?".into()))
                .with_serde_names()
        ),
        read
    );
}

#[test]
fn any_name_that_is_added_by_hand_stays_as_it_is() {
    for name in ["", ".", "a..b", "[0].a", "a[", "a.[1]", "[["] {
        assert_eq!(
            paths(&Errors::of(name, "is odd").with_serde_names()),
            [name]
        );
    }
}

#[cmdx::inputs]
struct Page<'a, V> {
    #[input(present)]
    title: &'a str,
    #[input(max_len = 1000)]
    items: Vec<V>,
    #[input(nested)]
    lines: Arc<[Line]>,
}

#[task]
struct Show<'a>(#[input(nested)] &'a Page<'a, u8>);

#[task]
impl Show<'_> {
    fn work(&mut self) {}
}

#[test]
fn a_valid_input_allocates_nothing_and_errors_grow_in_proportion() {
    let allocated = |unit_count, count| {
        let line = Line {
            unit_count,
            r#type: Some(Kind("book".into())),
            sub_lines: Vec::new(),
        };
        let page = Page {
            title: "Orders",
            items: vec![1],
            lines: vec![line; count].into(),
        };
        let run = || {
            assert_eq!(
                Show(&page).execute().unwrap().errors().len(),
                count * usize::from(unit_count == 0)
            )
        };
        run();
        allocation_counter::measure(run).bytes_total
    };
    assert_eq!(allocated(1, 100), 0);
    assert!(allocated(0, 1000) < 20 * allocated(0, 100));
}
