//! Runs each example as a user would.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

/// Builds the example as `cargo run --example` does, and gives the command for it.
fn example(name: &str) -> Command {
    let mut build = Command::new(env!("CARGO"));
    build.args([
        "build",
        "--locked",
        "--workspace",
        "--message-format=json",
        "--example",
        name,
    ]);
    // Cargo sets these for the test, and build scripts that watch them would all run again.
    for (name, _) in std::env::vars()
        .filter(|(name, _)| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
    {
        build.env_remove(name);
    }
    let built = build.output().unwrap();
    assert!(
        built.status.success(),
        "{}",
        String::from_utf8_lossy(&built.stderr)
    );
    let messages = serde_json::Deserializer::from_slice(&built.stdout).into_iter::<Value>();
    let artifact = messages
        .map(Result::unwrap)
        .find(|message| message["target"]["name"] == name && message["executable"].is_string());
    Command::new(artifact.unwrap()["executable"].as_str().unwrap())
}

/// The exit code, stdout and stderr.
fn run(command: &mut Command) -> (i32, String, String) {
    let output = command.env_remove("RUST_LOG").output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

#[test]
fn the_quickstart_is_in_the_readme_with_its_output() {
    let (readme, source) = (
        include_str!("../../README.md"),
        include_str!("../quickstart.rs"),
    );
    let (_, stdout, _) = run(&mut example("quickstart"));
    let code = source.split_once("\n\n").unwrap().1;
    assert!(readme.contains(&format!("```rust\n{code}```\n\n```text\n{stdout}```")));
    assert!(source.lines().count() < 40);
}

#[test]
fn the_forum_demonstrates_itself_and_is_a_command_line() {
    let expected = include_str!("forum.txt").to_owned();
    let program = example("forum").get_program().to_owned();
    let forum = |arguments: &[&str]| run(Command::new(&program).args(arguments));
    assert_eq!(forum(&[]), (0, expected, String::new()));
    assert!(
        forum(&["list"])
            .1
            .starts_with("post  Posts a message in a room.\nban ")
    );
    assert!(
        forum(&["explain", "ban"])
            .1
            .contains("authorize (outside audit) (inside Transaction)")
    );
    let (code, _, error) = forum(&["explain", "bna"]);
    assert!(
        code == 1 && error.contains("no task named \"bna\""),
        "{error}"
    );

    let folder = tempfile::tempdir().unwrap();
    let (database, file) = (
        folder.path().join("forum.db"),
        folder.path().join("input.json"),
    );
    let answer = |arguments: &[&str]| {
        let input = std::fs::File::open(&file).unwrap();
        let mut command = Command::new(&program);
        let (code, output, _) = run(command
            .arg("--database")
            .arg(&database)
            .args(arguments)
            .stdin(input));
        (code, serde_json::from_str::<Value>(&output).unwrap())
    };
    std::fs::write(
        &file,
        "\u{feff}{ \"room\": \"a\",\r\n \"text\": \"hi @root\" }\r\n",
    )
    .unwrap();
    let (code, posted) = answer(&["--as", "ada", "post", "--json", "-"]);
    assert_eq!(
        (code, &posted["value"]),
        (0, &json!({ "post": 1, "notified": 1 }))
    );
    assert_eq!(answer(&["ban", "--user", "ada", "--offence", "spam"]).0, 0);
    let (code, refused) = answer(&["--as", "ada", "post", "--room", "a", "--text", "b"]);
    assert_eq!(
        (code, &refused["report"]["reason"]),
        (1, &json!("ada may not do this"))
    );
}

#[test]
fn checkout_prints_a_good_order_and_one_that_is_undone() {
    let expected = include_str!("checkout.txt").to_owned();
    assert_eq!(run(&mut example("checkout")), (0, expected, String::new()));
}

#[test]
fn crash_shows_a_charge_with_no_order_and_then_its_refund() {
    let (code, stdout, _) = run(&mut example("crash"));
    let counts = Vec::from_iter(
        stdout
            .lines()
            .filter_map(|line| line.strip_prefix("Killed it. ")),
    );
    assert_eq!(code, 0);
    assert_eq!(
        counts,
        [
            "Orders: 0, charges: 1, refunds: 0",
            "Orders: 0, charges: 1, refunds: 1"
        ]
    );
}

#[test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
fn the_fleet_finishes_a_killed_workers_jobs_and_refunds_its_charge() {
    let (code, stdout, stderr) =
        run(example("fleet").arg(std::env::var("CMDX_POSTGRES_URL").unwrap()));
    assert_eq!(code, 0, "{stderr}");
    let lost = stdout
        .lines()
        .find_map(|line| line.strip_prefix("  first: charged "))
        .unwrap();
    for line in [
        &format!("refunded {lost}"),
        "mailed \"we have your order\"",
        "mailed \"here is your receipt\"",
    ] {
        assert!(stdout.contains(&format!("  second: {line}\n")), "{stdout}");
    }
}

fn pay(input: &[u8]) -> (i32, String, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, input).unwrap();
    run(example("payments").arg(file.path()))
}

#[test]
fn payments_runs_the_bundled_requests() {
    let (code, stdout, stderr) = run(&mut example("payments"));
    assert_eq!((code, &*stderr), (0, ""));
    assert_eq!(stdout, include_str!("payments.txt"));
}

#[test]
fn payments_reads_any_line_ending_and_byte_order_mark() {
    let plain = include_str!("../data/charges.jsonl");
    let windows = format!("\u{feff}{}\r\n  \r\n", plain.replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for input in [
        windows.as_bytes(),
        &utf16,
        plain.replace('\n', "\r").as_bytes(),
        plain.trim().as_bytes(),
    ] {
        assert_eq!(
            pay(input),
            (0, include_str!("payments.txt").to_owned(), String::new())
        );
    }
}

#[test]
fn payments_names_a_malformed_line_and_runs_the_others() {
    let good = br#"{"customer_id": 1, "amount_cents": 100}"#;
    let lines: [&[u8]; 6] = [
        good,
        b"",
        b"{oops",
        br#"{"customer_id": 1}"#,
        b"{\"order_id\": \"\xff\"}",
        good,
    ];
    let (code, stdout, stderr) = pay(&lines.join(&b'\n'));
    assert_eq!(code, 1);
    assert!(
        stdout.contains("line 1: ChargeCard success")
            && stdout.contains("line 6: ChargeCard success")
    );
    let numbers: Vec<_> = stderr
        .lines()
        .map(|line| line.split_once(" is malformed: ").unwrap().0)
        .collect();
    assert_eq!(numbers, ["line 3", "line 4", "line 5"]);
    assert!(stderr.contains("missing field `amount_cents`") && stderr.contains("not UTF-8"));
}

#[test]
fn payments_reads_an_array_as_it_reads_lines_and_says_why_it_refuses_an_item() {
    let items = include_str!("../data/charges.jsonl")
        .trim()
        .replace('\n', ",\n");
    let expected = include_str!("payments.txt").replace("\nline ", "\nitem ");
    assert_eq!(
        pay(format!("[\n{items}\n]").as_bytes()),
        (0, expected, String::new())
    );

    for (input, why) in [
        (
            r#"[{"customer_id": "7"}]"#,
            "item 1 is malformed: customer_id: invalid type",
        ),
        (
            "[[null, 7, 500]]",
            "item 1 is malformed: a request must be a JSON object",
        ),
        (
            "[]\n{}",
            "line 1 is malformed: a request must be a JSON object",
        ),
        ("[\n{},\n", "the array is malformed"),
    ] {
        let (code, _, stderr) = pay(input.as_bytes());
        assert!(code == 1 && stderr.contains(why), "{stderr}");
    }
}

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[tokio::test]
async fn payments_api_answers_over_a_socket() {
    let mut server = Server(
        example("payments_api")
            .arg("127.0.0.1:0")
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let mut greeting = BufReader::new(server.0.stdout.as_mut().unwrap()).lines();
    let url = greeting
        .next()
        .unwrap()
        .unwrap()
        .replace("listening on ", "");
    #[allow(
        deprecated,
        reason = "reqwest needs a provider, though this test uses no TLS"
    )]
    rustls::crypto::ring::default_provider()
        .install_default()
        .unwrap();
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let post = async |body: Value, status: u16| {
        let response = client
            .post(&url)
            .header("X-Correlation-ID", "request-7")
            .json(&body)
            .send()
            .await
            .unwrap();
        assert_eq!(response.status(), status, "{body}");
        assert_eq!(response.headers()["x-correlation-id"], "request-7");
        let wait = response
            .headers()
            .get("retry-after")
            .map(|wait| wait.to_str().unwrap().parse::<u64>().unwrap());
        (wait, response.json::<Value>().await.unwrap_or_default())
    };
    let charge = |customer: i64, card: &str| json!({ "customer_id": customer, "amount_cents": 500, "card": card });

    let order = json!({ "order_id": "A", "customer_id": 1, "amount_cents": 500 });
    let expected = json!({ "charge_id": "ch_1", "correlation_id": "request-7" });
    assert_eq!(post(order.clone(), 201).await.1["metadata"], expected);
    assert_eq!(post(order, 200).await.1["metadata"], expected);
    post(charge(1, "declined"), 402).await;
    post(
        json!({ "customer_id": 1, "amount_cents": 500, "coupon": "EXPIRED" }),
        500,
    )
    .await;

    let (_, invalid) = post(json!({ "customer_id": 0, "amount_cents": 5 }), 422).await;
    assert_eq!(
        invalid["errors"],
        json!({ "customer_id": ["must be at least 1"], "amount_cents": ["must be at least 100"] })
    );
    let (_, mistyped) = post(json!({ "customer_id": "one" }), 422).await;
    assert_eq!(mistyped["violations"][0]["path"], "customer_id");

    let nested = json!({ "customer_id": 4, "amount_cents": 500, "items": [{ "sku": "A", "units": 1 }, { "sku": "?", "units": 0 }] });
    for (languages, detail) in [
        (
            "fr, en;q=0.8, de;q=0.5",
            "items[1].sku is not a SKU; items[1].units must be at least 1",
        ),
        (
            "en;q=0.2, de-CH",
            "items[1].sku ist keine Artikelnummer; items[1].units muss mindestens 1 sein",
        ),
    ] {
        let request = client
            .post(&url)
            .header("Accept-Language", languages)
            .json(&nested);
        assert_eq!(
            request.send().await.unwrap().json::<Value>().await.unwrap()["detail"],
            detail
        );
    }
    let document = client
        .get(url.replace("charges", "openapi.json"))
        .send()
        .await
        .unwrap();
    let document: Value = document.json().await.unwrap();
    assert_eq!(
        document["components"]["schemas"]["Item"]["properties"]["units"]["maximum"],
        99
    );
    assert!(
        document["paths"]["/charges"]["post"]["requestBody"]
            .to_string()
            .contains("ChargeCard")
    );

    for _ in 0..5 {
        post(charge(2, "good"), 201).await;
    }
    assert!((1..=12).contains(&post(charge(2, "good"), 429).await.0.unwrap()));

    for customer in 10..15 {
        post(charge(customer, "down"), 502).await;
    }
    assert!((1..=30).contains(&post(charge(3, "good"), 503).await.0.unwrap()));
}

/// Each visit's path and end, sorted.
fn crawl(arguments: &[&str]) -> Vec<String> {
    let (code, stdout, stderr) = run(example("crawler")
        .args(arguments)
        .env("NO_PROXY", "127.0.0.1"));
    assert_eq!((code, &*stderr), (0, ""));
    let visits = stdout.lines().filter(|line| line.starts_with('['));
    let path = |line: &str| {
        line.split_once("] http://127.0.0.1:")
            .unwrap()
            .1
            .trim_start_matches(char::is_numeric)
            .to_owned()
    };
    let mut visits: Vec<_> = visits
        .map(|line| path(line).split(" to http").next().unwrap().to_owned())
        .collect();
    visits.sort();
    visits
}

#[test]
fn the_crawler_visits_each_page_of_its_host_once() {
    assert_eq!(
        crawl(&[]),
        [
            r#"/ success: "Home", links: 10"#,
            r#"/about success: "About", links: 1"#,
            r#"/blog/ success: "Blog", links: 2"#,
            r#"/blog/first success: "Opening day", links: 1"#,
            r#"/blog/unlisted success: "Only in the sitemap", links: 0"#,
            "/logo.png skipped: no route",
            "/missing failed: HTTP 404 Not Found",
            "/old skipped: redirects",
            r#"/prices.csv skipped: cannot read "text/csv""#,
            "/sitemap.xml success: a sitemap, links: 2",
        ]
    );
}

#[test]
fn the_crawler_stops_at_its_limit() {
    let pages = crawl(&["--limit", "3"])
        .into_iter()
        .filter(|visit| !visit.starts_with("/sitemap"));
    assert_eq!(pages.count(), 3);
}
