//! Errors as a client's form knows them: serde's names, and the reports of garde and validator.

use cmdx::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::json;
use validator::Validate as _;

fn fields(errors: &Errors) -> Vec<String> {
    errors.iter().map(|(field, _)| field.to_owned()).collect()
}

#[test]
fn every_case_rule_gives_the_names_that_serde_uses() {
    macro_rules! check {
        ($($rule:literal)*) => {$({
            #[task]
            #[derive(Default, Serialize)]
            #[cfg_attr(test, serde(rename_all = $rule))]
            struct Form {
                #[input(present)]
                first_name_2: String,
                #[input(present)]
                r#type: String,
                #[input(present)]
                #[serde(rename = "e-mail")]
                email: String,
            }

            #[task]
            impl Form {
                fn work(&mut self) {}
            }

            let outcome = Form::default().execute().unwrap();
            let mut names = fields(&outcome.errors().with_serde_names());
            names.sort();
            let json = json!(outcome.task());
            let mut expected: Vec<_> = json.as_object().unwrap().keys().cloned().collect();
            expected.sort();
            assert_eq!(names, expected, $rule);
            assert_eq!(fields(outcome.errors()), ["first_name_2", "type", "email"]);
        })*};
    }
    check!("lowercase" "UPPERCASE" "PascalCase" "camelCase" "snake_case" "SCREAMING_SNAKE_CASE" "kebab-case" "SCREAMING-KEBAB-CASE");
}

#[test]
fn a_rejection_from_a_step_has_the_names_that_its_task_reads() {
    #[task]
    #[derive(Deserialize)]
    struct Claim {
        #[serde(rename(serialize = "written", deserialize = "read"))]
        user_name: String,
    }

    #[task]
    impl Claim {
        fn work(&mut self) -> Flow {
            reject!(Errors::of(
                "user_name",
                format!("{} is taken", self.user_name)
            ))
        }
    }

    #[task]
    struct SignUp;

    #[task]
    impl SignUp {
        fn work(&mut self, cx: &mut RunContext) -> Flow {
            cx.step(Claim {
                user_name: "ada".into(),
            })
        }
    }

    assert_eq!(
        fields(&SignUp.execute().unwrap().errors().with_serde_names()),
        ["read"]
    );
}

#[derive(Deserialize, garde::Validate, validator::Validate)]
struct Item {
    #[garde(length(min = 1))]
    #[validate(length(min = 1))]
    sku: String,
}

#[task]
#[derive(Deserialize, garde::Validate, validator::Validate)]
#[serde(rename_all = "camelCase")]
struct Order {
    #[garde(email)]
    #[validate(email)]
    email: String,
    #[garde(dive)]
    #[validate(nested)]
    line_items: Vec<Item>,
    #[garde(skip)]
    uses_garde: bool,
}

#[task]
impl Order {
    fn validate(&self, errors: &mut Errors) {
        if self.uses_garde {
            errors.merge(garde::Validate::validate(self));
        } else {
            errors.merge(validator::Validate::validate(self));
        }
    }

    fn work(&mut self) {}
}

#[test]
fn reports_of_garde_and_validator_keep_their_paths() {
    for uses_garde in [true, false] {
        let run = |email: &str, sku: &str| {
            let items = json!([{"sku": "a"}, {"sku": "b"}, {"sku": sku}]);
            let body = json!({"email": email, "lineItems": items, "usesGarde": uses_garde});
            Order::deserialize(body).unwrap().execute().unwrap()
        };
        assert!(run("ada@example.com", "c").is_success());
        let outcome = run("secret", "");
        assert_eq!(fields(outcome.errors()), ["email", "line_items[2].sku"]);
        assert_eq!(
            fields(&outcome.errors().with_serde_names()),
            ["email", "lineItems[2].sku"]
        );
        assert_eq!(outcome.code(), Some("invalid"));
        assert!(!outcome.reason().unwrap().contains("secret"));
    }
}

#[test]
fn their_paths_are_renamed_inside_structs_with_the_inputs_attribute() {
    #[cmdx::inputs]
    #[derive(Deserialize, garde::Validate, validator::Validate)]
    #[serde(rename_all = "camelCase")]
    struct Login {
        #[garde(length(min = 9))]
        #[validate(length(min = 9), must_match(other = "r#type"))]
        pass_word: String,
        #[garde(length(max = 1))]
        #[validate(length(max = 1))]
        r#type: String,
    }

    #[task]
    #[derive(Deserialize, garde::Validate, validator::Validate)]
    struct Import {
        #[garde(dive)]
        #[validate(nested)]
        logins: Vec<Login>,
        #[garde(dive)]
        #[validate(nested)]
        #[serde(flatten)]
        item: Item,
    }

    #[task]
    impl Import {
        fn validate(&self, errors: &mut Errors) {
            errors.merge(validator::Validate::validate(self));
            errors.merge(garde::Validate::validate(self));
        }

        fn work(&mut self) {}
    }

    let body = json!({"logins": [{"passWord": "secret", "type": "secret too"}], "sku": ""});
    let errors = Import::deserialize(body)
        .unwrap()
        .execute()
        .unwrap()
        .errors()
        .with_serde_names();
    assert_eq!(
        fields(&errors),
        ["sku", "logins[0].passWord", "logins[0].type"]
    );
    assert_eq!(
        Vec::from_iter(errors.iter().map(|(_, messages)| messages.len())),
        [2, 3, 2]
    );
    let violations = json!(Vec::from_iter(errors.violations()));
    assert_eq!(
        (&violations[1]["code"], &violations[1]["params"]),
        (&json!("length"), &json!({"min": 9}))
    );
    assert!(!violations.to_string().contains("secret"));
}
