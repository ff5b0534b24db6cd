//! A way to Postgres whose connections can go silent, as after a failover. New ones always work.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use sqlx::postgres::PgConnectOptions;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;

#[derive(Clone, Default)]
pub struct Relay {
    silence: Arc<Notify>,
    was_used: Arc<AtomicBool>,
}

impl Relay {
    /// Gives the options that lead through it.
    pub async fn start(direct: &PgConnectOptions) -> (Self, PgConnectOptions) {
        let (relay, listener) = (
            Self::default(),
            TcpListener::bind("127.0.0.1:0").await.unwrap(),
        );
        let options = direct
            .clone()
            .host("127.0.0.1")
            .port(listener.local_addr().unwrap().port());
        let (own, server) = (
            relay.clone(),
            (direct.get_host().to_owned(), direct.get_port()),
        );
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(
                    own.clone()
                        .pass_on(client, TcpStream::connect(server.clone()).await.unwrap()),
                );
            }
        });
        (relay, options)
    }

    async fn pass_on(self, mut client: TcpStream, mut server: TcpStream) {
        self.was_used.store(true, SeqCst);
        client
            .set_nodelay(true)
            .and(server.set_nodelay(true))
            .unwrap();
        tokio::select! {
            biased;
            () = self.silence.notified() => drop(server),
            _ = tokio::io::copy_bidirectional(&mut client, &mut server) => return,
        }
        std::future::pending().await
    }

    /// Closes every open connection towards the server, and tells no client.
    pub fn silence(&self) {
        assert!(self.was_used.load(SeqCst));
        self.silence.notify_waiters();
    }
}
