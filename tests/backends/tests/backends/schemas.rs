//! A derived schema accepts what the checks accept, by a real validator.

use std::collections::BTreeMap;
use std::time::Duration;

use cmdx::prelude::*;
use schemars::{JsonSchema, schema_for};
use serde::Deserialize;
use serde_json::{Value, json};

const MOST: u32 = 9;

#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Plan {
    #[serde(alias = "basic")]
    Starter,
    Team,
    Enterprise,
}

#[derive(Debug, PartialEq, serde::Serialize, Deserialize, JsonSchema)]
#[serde(rename_all(deserialize = "lowercase"))]
enum Size {
    Small,
    Large,
}

#[cmdx::inputs]
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Line {
    #[input(min = 1, max = MOST)]
    #[input(max = 7, none_of = [4])]
    unit_count: u32,
    #[input(pattern = r"^[A-Z]\d?$")]
    sku: Option<String>,
}

#[task]
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Order {
    #[input(nested, min_len = 1, max_len = 2)]
    line_items: Vec<Line>,
    #[input(nested, present)]
    gift: Option<Box<Line>>,
    #[input(nested, present, max_len = 2)]
    by_name: BTreeMap<String, Line>,
    #[input(present, max_len = 3, pattern = "^[^x]*$")]
    note: Option<String>,
    #[input(above = 0.0, below = 2.5)]
    weight: f64,
    #[input(min = -2, below = 2)]
    floor: Option<i8>,
    #[input(one_of = [Plan::Starter, Plan::Team])]
    plan: Option<Plan>,
    #[input(one_of = ["a", "b", "x"], none_of = ["x"])]
    area: Option<String>,
    #[input(none_of = [Size::Large])]
    size: Size,
    #[input(pattern = r"^\w{1,1000}(?:-\d+|\.[^\]a-c])?$")]
    code: String,
    #[input(present)]
    #[serde(default)]
    tags: Vec<u8>,
}

#[task]
impl Order {
    fn work(&mut self) {}
}

/// Mostly the first value, which is valid, so that many requests have no fault or only one.
fn pick(dice: &mut fastrand::Rng, values: Value) -> Value {
    let values = values.as_array().unwrap();
    values[if dice.u8(..7) == 0 {
        dice.usize(..values.len())
    } else {
        0
    }]
    .clone()
}

/// Leaves out the keys whose value is `"absent"`.
fn object(mut object: Value) -> Value {
    object
        .as_object_mut()
        .unwrap()
        .retain(|_, value| value != "absent");
    object
}

fn line(dice: &mut fastrand::Rng) -> Value {
    object(json!({
        "unitCount": pick(dice, json!([1, 0, 4, 7, 8, 10])),
        "sku": pick(dice, json!(["A1", "A", "a", "", "A١", "A\n", null, "absent"])),
    }))
}

fn order(dice: &mut fastrand::Rng) -> Value {
    let [one, two, three] = [(); 3].map(|()| line(dice));
    object(json!({
        "lineItems": pick(dice, json!([[one], [], [one, two], [one, two, three]])),
        "gift": pick(dice, json!([two, null, "absent"])),
        "byName": pick(dice, json!([{"a": three}, {}, {"a": one, "b": one}, {"a": one, "b": one, "c": one}])),
        "note": pick(dice, json!(["a", "", " \t", "\u{85}", "\u{feff}", "\u{3000}", "💥💥💥", "abcd", "x", null, "absent"])),
        "weight": pick(dice, json!([1, 0, 1e-9, 2.4999, 2.5, -1])),
        "floor": pick(dice, json!([0, -3, -2, 1, 2, null, "absent"])),
        "plan": pick(dice, json!(["team", "starter", "enterprise", null, "absent"])),
        "area": pick(dice, json!(["a", "b", "c", "x", null, "absent"])),
                "size": pick(dice, json!(["small", "large"])),
        "code": pick(dice, json!(["a_1", "a-12", "a.d", "a.b", "a.]", "é", "a-", ""])),
        "tags": pick(dice, json!([[1], [], "absent"])),
    }))
}

#[test]
fn the_checks_accept_a_request_exactly_if_its_schema_does() {
    let validator = jsonschema::validator_for(schema_for!(Order).as_value()).unwrap();
    let (mut dice, mut accepted) = (fastrand::Rng::with_seed(28), 0);
    for _ in 0..10_000 {
        let request = order(&mut dice);
        let outcome = Order::deserialize(&request).unwrap().execute().unwrap();
        assert_eq!(
            validator.is_valid(&request),
            outcome.is_success(),
            "{request}: {outcome}"
        );
        accepted += usize::from(outcome.is_success());
    }
    assert!((500..9000).contains(&accepted), "{accepted}");
}

#[test]
fn a_length_takes_the_keyword_of_its_type_and_other_limits_are_left_out() {
    #[derive(Debug, PartialEq, PartialOrd, JsonSchema)]
    struct Opaque(u8);

    #[cmdx::inputs]
    #[cfg_attr(test, derive(JsonSchema))]
    #[cfg_attr(not(test), derive(Unknown, JsonSchema))]
    struct Form<V> {
        #[input(max_len = 1)]
        text: String,
        #[input(max_len = 2)]
        list: Vec<V>,
        #[input(max_len = 3)]
        map: BTreeMap<String, u8>,
        #[input(max = Duration::from_secs(1))]
        wait: Duration,
        #[input(max = Opaque(1), one_of = [Opaque(1)])]
        opaque: Opaque,
        #[input(max = f64::INFINITY, min = self.text.len() as f64)]
        share: f64,
        #[input(max = 5_000_000_000)]
        cents: u64,
    }

    let schema = schema_for!(Form<u8>).to_value();
    let limits = |field: &str| {
        let mut keywords = schema["properties"][field].as_object().unwrap().clone();
        keywords.retain(|keyword, _| {
            ["max", "min", "enum"]
                .iter()
                .any(|start| keyword.starts_with(start))
        });
        Value::from(keywords)
    };
    let expected = json!([{"maxLength": 1}, {"maxItems": 2}, {"maxProperties": 3}, {}, {}, {}, {"minimum": 0, "maximum": 5_000_000_000_u64}]);
    assert_eq!(
        json!(["text", "list", "map", "wait", "opaque", "share", "cents"].map(limits)),
        expected
    );
}
