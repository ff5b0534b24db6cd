//! A real rust-analyzer answers inside the macros as it would in plain Rust.

mod client;

use client::{Editor, SOURCE};
use serde_json::Value;

/// One test, since the server takes a minute to load the project.
#[test]
#[ignore = "needs rust-analyzer at CMDX_RUST_ANALYZER"]
fn an_editor_sees_through_the_macros() {
    let editor = &mut Editor::open();
    errors_are_on_their_own_lines(editor);
    a_name_leads_to_its_definition_alone(editor);
    a_hover_shows_the_users_item_alone(editor);
    a_rename_changes_every_use_and_nothing_else(editor);
    half_typed_code_is_completed(editor);
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn line_of(item: &Value) -> &'static str {
    SOURCE
        .lines()
        .nth(item["range"]["start"]["line"].as_u64().unwrap() as usize)
        .unwrap()
}

fn errors_are_on_their_own_lines(editor: &mut Editor) {
    let mut lines = |old, typed| {
        Vec::from_iter(items(&editor.ask("diagnostic", old, typed)["items"]).map(line_of))
    };
    assert_eq!(lines("Ok(self.seats)", "Ok(self.seats)"), [""; 0]);
    assert_eq!(
        lines("self.seats > 4", "let _: u8 = \"a\"; true"),
        ["        self.seats > 4"]
    );
    assert_eq!(
        lines("on_success", "on_sucess"),
        ["    register!(on_success, Self::confirm);"]
    );
}

fn a_name_leads_to_its_definition_alone(editor: &mut Editor) {
    for (place, definition) in [
        ("middleware, Led‸ger", "pub struct Ledger"),
        ("after: [Led‸ger]", "pub struct Ledger"),
        ("inside = [Led‸ger]", "pub struct Ledger"),
        ("move: mem‸bers_only", "pub fn members_only"),
        ("middleware, mem‸bers_only", "pub fn members_only"),
        ("Self::con‸firm", "fn confirm"),
        ("Self::is_‸party", "fn is_party"),
        ("extends = Ven‸ue", "pub struct Venue"),
        ("with = is_‸pair", "fn is_pair"),
        ("max = SE‸ATS", "const SEATS"),
    ] {
        let found = editor.ask_at("definition", place);
        assert!(
            matches!(&Vec::from_iter(items(&found))[..], [only] if line_of(only).contains(definition)),
            "{place}: {found}"
        );
    }
}

fn a_hover_shows_the_users_item_alone(editor: &mut Editor) {
    for (place, text) in [
        ("middleware, Led‸ger", "Keeps a ledger"),
        ("middleware, mem‸bers_only", "Admits members"),
        ("Self::con‸firm", "Sends a note"),
        ("impl Book‸ing", "Books a table"),
        ("|ta‸sk| task.seats", "Booking"),
        ("let en‸ded", "Status"),
        ("let ta‸ble", "u8"),
        ("#[ta‸sk]", "Makes a task"),
        ("on_suc‸cess", "What to register"),
    ] {
        let hover = editor.ask_at("hover", place).to_string();
        assert!(
            hover.contains(text) && !hover.contains("__"),
            "{place}: {hover}"
        );
    }
}

fn a_rename_changes_every_use_and_nothing_else(editor: &mut Editor) {
    for (place, name) in [
        ("middleware, Led‸ger", "Ledger"),
        ("fn mem‸bers_only", "members_only"),
        ("fn is_‸party", "is_party"),
        ("Self::con‸firm", "confirm"),
        ("struct Book‸ing", "Booking"),
        ("task.se‸ats", "seats"),
        ("pub se‸ats", "seats"),
    ] {
        let answer = editor.ask_at("rename", place);
        let edits = items(&answer["documentChanges"]).flat_map(|file| items(&file["edits"]));
        let column =
            |edit: &Value, end: &str| edit["range"][end]["character"].as_u64().unwrap() as usize;
        let changed = Vec::from_iter(
            edits.map(|edit| &line_of(edit)[column(edit, "start")..column(edit, "end")]),
        );
        // `is_pair` has a parameter named `seats` of its own.
        let uses = SOURCE
            .split_once("/// Keeps")
            .unwrap()
            .1
            .matches(name)
            .count();
        assert_eq!(changed, vec![name; uses], "{place}");
    }
}

fn half_typed_code_is_completed(editor: &mut Editor) {
    for (old, typed, offer) in [
        ("Ok(self.seats)", "self.‸\nOk(1)", "guest"),
        ("task.seats == 0", "task.‸", "guest"),
        ("Self::confirm", "|task, cx| cx.‸", "retries"),
        ("Self::confirm", "Self::‸", "confirm"),
        ("Timeout::secs(5)", "Timeout::‸", "millis"),
        ("println!(\"{ended}\");", "cx.‸", "task_name"),
        ("on_success", "on_‸", "on_failed"),
        ("at: 0", "bef‸", "before"),
        ("Timeout::secs(5)", "Timeout, ‸", "before"),
        ("Self::is_party);", "|task| task.‸)", "guest"),
        ("#[input(nested)]", "#[input(mi‸)]", "min_len"),
        ("extends = Venue", "ext‸", "extends"),
        ("inside = [Ledger]", "out‸", "outside"),
        ("Timeout::secs(5)", "Timeout, try_‸", "try_with"),
        ("Timeout::secs(5)", "mo‸", "move"),
    ] {
        let answer = editor.ask("completion", old, typed);
        let mut labels = items(&answer["items"]).map(|item| item["label"].as_str().unwrap());
        assert!(
            labels.any(|label| label.trim_start_matches("r#").starts_with(offer)),
            "{typed} offers no {offer}"
        );
    }
}
