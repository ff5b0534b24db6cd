//! A small client of the language server protocol, for a project with one file.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

pub const SOURCE: &str = include_str!("source.txt");

pub struct Editor {
    server: Child,
    answers: BufReader<ChildStdout>,
    uri: String,
    count: u32,
}

impl Editor {
    /// Writes the project, and returns once the server has loaded it.
    pub fn open() -> Self {
        let (root, repository) = (
            Path::new(env!("CARGO_TARGET_TMPDIR")).join("editor"),
            concat!(env!("CARGO_MANIFEST_DIR"), "/.."),
        );
        std::fs::create_dir_all(root.join("src")).unwrap();
        let manifest = format!(
            "[workspace]\n[package]\nname = 'venue'\nedition = '2024'\n[dependencies]\ncmdx.path = '{repository}/cmdx'\n"
        );
        std::fs::write(root.join("Cargo.toml"), manifest).unwrap();
        std::fs::write(root.join("src/lib.rs"), SOURCE).unwrap();
        std::fs::copy(format!("{repository}/Cargo.lock"), root.join("Cargo.lock")).unwrap();

        let program = std::env::var("CMDX_RUST_ANALYZER")
            .expect("set CMDX_RUST_ANALYZER, or source .ci/rust-analyzer");
        let mut command = Command::new(program);
        command
            .current_dir(&root)
            .env_remove("CARGO_TARGET_DIR")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut server = command.stderr(Stdio::null()).spawn().unwrap();
        let answers = BufReader::new(server.stdout.take().unwrap());
        let mut editor = Self {
            server,
            answers,
            uri: format!("file://{}/src/lib.rs", root.display()),
            count: 0,
        };
        editor.request("initialize", json!({
            "rootUri": format!("file://{}", root.display()),
            "capabilities": {"experimental": {"serverStatusNotification": true}, "textDocument": {"diagnostic": {}}},
            "initializationOptions": {"checkOnSave": false, "cachePriming": {"enable": false}},
        }));
        editor.send(json!({"method": "initialized", "params": {}}));
        while editor.receive()["params"]["quiescent"] != true {}
        let document =
            json!({"uri": editor.uri, "languageId": "rust", "version": 0, "text": SOURCE});
        editor
            .send(json!({"method": "textDocument/didOpen", "params": {"textDocument": document}}));
        editor
    }

    fn send(&mut self, mut message: Value) {
        message["jsonrpc"] = "2.0".into();
        let (text, input) = (message.to_string(), self.server.stdin.as_mut().unwrap());
        write!(input, "Content-Length: {}\r\n\r\n{text}", text.len()).unwrap();
    }

    fn receive(&mut self) -> Value {
        let headers = (&mut self.answers)
            .lines()
            .map(Result::unwrap)
            .take_while(|line| !line.is_empty());
        let length = headers
            .filter_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok())
            .last();
        serde_json::from_reader((&mut self.answers).take(length.expect("the server has ended")))
            .unwrap()
    }

    /// Asks again while the server says that it was busy with a change.
    fn request(&mut self, method: &str, params: Value) -> Value {
        self.count += 1;
        self.send(json!({"id": self.count, "method": method, "params": params}));
        loop {
            let mut message = self.receive();
            match message["error"]["code"].as_i64() {
                _ if message.get("method").is_some() => {}
                Some(-32802..=-32800) => return self.request(method, params),
                Some(_) => panic!("{method} {params}: {message}"),
                None => return message["result"].take(),
            }
        }
    }

    /// Puts `typed` in the place of the first `old` in the source, and asks about its `‸`.
    pub fn ask(&mut self, question: &str, old: &str, typed: &str) -> Value {
        assert!(SOURCE.contains(old), "{old}");
        let text = SOURCE.replacen(old, typed, 1);
        let before = text.split('‸').next().unwrap();
        let position = json!({"line": before.matches('\n').count(), "character": before.rsplit('\n').next().unwrap().len()});
        let change = json!({"textDocument": {"uri": self.uri, "version": self.count}, "contentChanges": [{"text": text.replace('‸', "")}]});
        self.send(json!({"method": "textDocument/didChange", "params": change}));
        let params =
            json!({"textDocument": {"uri": self.uri}, "position": position, "newName": "renamed"});
        self.request(&format!("textDocument/{question}"), params)
    }

    /// Asks about the `‸` in a piece of the source.
    pub fn ask_at(&mut self, question: &str, place: &str) -> Value {
        self.ask(question, &place.replace('‸', ""), place)
    }
}

impl Drop for Editor {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}
