//! The shop behind PgBouncer in transaction mode.

use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use cmdx::jobs::Jobs;
use sqlx::PgPool;
use sqlx::postgres::PgConnectOptions;

use crate::Process;
use crate::databases::Driver;
use crate::kills::{kills, trade};
use crate::shop::{Losses, Market, SHOP};
use crate::workers::until;

/// Starts a PgBouncer before this database, and gives the URL that leads through it.
async fn start(url: &str) -> (Process, String) {
    let (direct, files) = (
        url.parse::<PgConnectOptions>().unwrap(),
        tempfile::tempdir().unwrap(),
    );
    let port = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port();
    let (user, database) = (direct.get_username(), direct.get_database().unwrap());
    let settings = format!(
        "[databases]\n* = host={} port={} user={user}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
         unix_socket_dir =\nauth_type = any\npool_mode = transaction\nignore_startup_parameters = extra_float_digits\n",
        direct.get_host(),
        direct.get_port()
    );
    std::fs::write(files.path().join("pgbouncer.ini"), settings).unwrap();
    // It refuses to run as root.
    let is_root = Command::new("id").arg("-u").output().unwrap().stdout == b"0\n";
    let mut command = Command::new("pgbouncer");
    command
        .args(if is_root { &["-u", "nobody"][..] } else { &[] })
        .arg("pgbouncer.ini")
        .current_dir(files.path());
    let server = Process(
        command
            .stderr(Stdio::null())
            .spawn()
            .expect("pgbouncer on PATH"),
    );
    until(async || TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
    (
        server,
        format!("postgres://{user}@127.0.0.1:{port}/{database}"),
    )
}

#[tokio::test]
#[ignore = "needs pgbouncer, and Postgres at CMDX_POSTGRES_URL"]
async fn with_no_statement_cache_the_shop_loses_nothing() {
    let mut market = Market::new(Driver::Postgres).await;
    let (_server, url) = start(&market.url).await;
    market.url = format!("{url}?statement-cache-capacity=0");
    let title = trade(&market, ("durable", "worker"), kills(14)).await;
    market.recover(&[SHOP; 3]).await;
    assert_eq!(
        market.judge(&format!("PgBouncer, {title}")).await,
        Losses::default()
    );
}

#[tokio::test]
#[ignore = "needs pgbouncer, and Postgres at CMDX_POSTGRES_URL"]
async fn with_a_statement_cache_it_is_refused_unless_pgbouncer_keeps_statements_apart() {
    let (_server, url) = start(&crate::databases::new_postgres_database().await).await;
    let version = String::from_utf8(
        Command::new("pgbouncer")
            .arg("--version")
            .output()
            .unwrap()
            .stdout,
    )
    .unwrap();
    let keeps_apart = version.split('.').nth(1).unwrap().parse::<u32>().unwrap() >= 24;
    for _ in 0..2 {
        let refusal = Jobs::open(&PgPool::connect_lazy(&url).unwrap()).await.err();
        assert_eq!(
            refusal.map(|error| error.to_string().contains("statement_cache_capacity(0)")),
            (!keeps_apart).then_some(true)
        );
    }
}
