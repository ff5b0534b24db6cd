//! A Redis server of one test's own, which the test may stop, fill or lock.

use std::process::{Command, Stdio};
use std::time::Duration;

use crate::Process;

/// Starts a server that saves nothing, and waits until it takes a connection.
pub fn start(port: u16, options: &[&str]) -> (Process, String, redis::Connection) {
    let server = Command::new("redis-server")
        .args(["--bind", "127.0.0.1", "--save", ""])
        .args(["--port", &port.to_string()])
        .args(options)
        .stdout(Stdio::null())
        .spawn()
        .map(Process)
        .expect("redis-server on PATH");
    let url = format!("redis://127.0.0.1:{port}");
    for _ in 0..3000 {
        if let Ok(admin) = redis::Client::open(&*url).unwrap().get_connection() {
            return (server, url, admin);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("redis-server did not start");
}
