use cmdx::middleware::{SharedConnection, Transaction};
use cmdx::prelude::*;

/// Writes its first word, and runs a child for the others.
#[task]
struct Write(&'static [&'static str]);

#[task]
impl Write {
    register!(around_execution, Transaction);

    fn work(&mut self, cx: &mut RunContext) -> Flow {
        let [word, rest @ ..] = self.0 else {
            return Ok(());
        };
        let parent = (*word == "orphan").then_some(99);
        cx.rusqlite()?
            .execute("INSERT INTO words VALUES (NULL, ?, ?)", (word, parent))?;
        let _ = cx.run(Write(rest))?;
        match *word {
            "fail" => fail!(),
            "skip" => skip!(),
            "panic" => panic!("boom"),
            _ => Ok(()),
        }
    }
}

fn database() -> SharedConnection {
    let connection = rusqlite::Connection::open_in_memory().unwrap();
    let schema = "PRAGMA foreign_keys = ON;
        CREATE TABLE words (id INTEGER PRIMARY KEY, word TEXT, parent REFERENCES words DEFERRABLE INITIALLY DEFERRED)";
    connection.execute_batch(schema).unwrap();
    SharedConnection::new(connection)
}

fn saved(database: &SharedConnection) -> String {
    database.with(|connection| {
        assert!(connection.is_autocommit());
        let query = "SELECT coalesce(group_concat(word, ' '), '') FROM words";
        connection.query_row(query, (), |row| row.get(0)).unwrap()
    })
}

#[test]
fn commits_unless_the_run_fails_and_children_get_savepoints() {
    for (words, expected) in [
        (&["a", "b"][..], "a b"),
        (&["skip"], "skip"),
        (&["fail", "b"], ""),
        (&["a", "fail", "c"], "a"),
        (&["a", "panic"], ""),
    ] {
        let database = database();
        let run = || {
            Write(words)
                .execute_in(RunContext::new().with(database.clone()))
                .is_ok()
        };
        assert_eq!(
            std::panic::catch_unwind(run).ok(),
            (!words.contains(&"panic")).then_some(true)
        );
        assert_eq!(saved(&database), expected);
    }
}

#[test]
fn a_rejected_commit_is_raised_with_the_report() {
    let database = database();
    let error = Write(&["orphan"])
        .execute_in(RunContext::new().with(database.clone()))
        .unwrap_err();
    assert!(error.downcast_ref::<rusqlite::Error>().is_some());
    assert!(error.report().unwrap().is_success());
    assert_eq!(saved(&database), "");
}

#[test]
fn a_missing_connection_is_named() {
    let error = Write(&[]).execute().unwrap_err().to_string();
    assert!(
        error.contains("SharedConnection`") && error.contains("RunContext::new().with("),
        "{error}"
    );
}
