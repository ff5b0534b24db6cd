//! The shop's orders under `Saga`. Shops that run at the same time share keys.

use std::time::{Duration, SystemTime};

use cmdx::middleware::{Idempotent, Isolation, Saga, Transaction};
use cmdx::prelude::*;
use serde::{Deserialize, Serialize};

use crate::order::{Gateway, Mail, Refund, Setup, execute};

/// A freeze outlasts this, and the lease that follows from it.
const LIMIT: Duration = Duration::from_millis(300);

#[task]
struct Reserve;

#[task]
impl Reserve {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        let key = cx.attempt_key();
        cx.on_undo_durably(Release(key.clone())).await?;
        if execute(
            cx,
            format!("INSERT INTO holds VALUES ('{key}', 'held') ON CONFLICT DO NOTHING"),
        )
        .await?
            == 0
        {
            fail!("it has been released already");
        }
        execute(cx, "UPDATE stock SET taken = taken + 1".into())
            .await
            .map(drop)
    }
}

/// It may run twice, or before its `Reserve`, so it leaves a record.
#[task]
#[derive(Serialize, Deserialize)]
pub struct Release(String);

#[task]
impl Release {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        let key = &self.0;
        execute(
            cx,
            format!("INSERT INTO holds VALUES ('{key}', 'released') ON CONFLICT DO NOTHING"),
        )
        .await?;
        if execute(
            cx,
            format!("UPDATE holds SET state = 'released' WHERE key = '{key}' AND state = 'held'"),
        )
        .await?
            == 1
        {
            execute(cx, "UPDATE stock SET taken = taken - 1".into()).await?;
        }
        Ok(())
    }
}

#[task]
pub struct Checkout {
    key: String,
    #[input(skip)]
    isolation: Isolation,
    #[input(skip)]
    dice: fastrand::Rng,
    /// A gift has no charge and so no undo, and only its lease keeps it from being saved twice.
    #[input(skip)]
    is_gift: bool,
    #[input(skip)]
    is_slow: bool,
    #[input(skip)]
    charge: Option<String>,
}

impl Checkout {
    pub fn new(setup: &Setup, mut dice: fastrand::Rng) -> Self {
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_millis();
        let age = dice.u128(..1600);
        let key = match dice.u8(..3) {
            0 => format!("shared-{}", (now - age) / 400),
            _ => format!("own-{}", fastrand::u64(..)),
        };
        let is_shared = key.starts_with("shared");
        let is_gift = dice.u8(..if is_shared { 2 } else { 20 }) == 0;
        // The first to have a shared key is slow, so that a duplicate outlasts its lease.
        let is_slow = is_shared && is_gift && age < 500 || dice.u8(..200) == 0;
        Self {
            key,
            isolation: setup.isolation,
            dice,
            is_gift,
            is_slow,
            charge: None,
        }
    }
}

#[task]
impl Checkout {
    register!(middleware, Saga, with: |task| Saga::new(LIMIT).isolation(task.isolation));
    register!(middleware, Idempotent, with: |task| Idempotent::key(&task.key).shared().wait(LIMIT / 10));
    register!(retry, on: std::fmt::Error, limit: 1, delay: Duration::ZERO);
    register!(on_success, Self::save);

    async fn work(&mut self, cx: &mut RunContext, gateway: Gateway) -> Flow {
        self.charge = (!self.is_gift).then(|| cx.attempt_key());
        if let Some(charge) = &self.charge {
            cx.step_async(Reserve).await?;
            cx.on_undo_durably(Refund(charge.clone())).await?;
            gateway.call("charge", charge).await?;
        }
        match self.dice.u8(..12) {
            0 => fail!("declined"),
            1 => {
                self.save(cx).await?;
                Err(std::fmt::Error.into())
            }
            _ => Ok(()),
        }
    }

    /// The time limit does not cut a callback short, so a slow or frozen one goes on to its commit however late it is.
    async fn save(&mut self, cx: &mut RunContext) -> Flow {
        let nap = if self.is_slow {
            4 * LIMIT
        } else {
            Duration::from_millis(self.dice.u64(..8))
        };
        tokio::time::sleep(nap).await;
        cx.begin_transaction().await?;
        let mail = self.charge.clone().filter(|_| self.dice.u8(..10) == 0);
        let charge = self
            .charge
            .as_ref()
            .map_or("NULL".into(), |charge| format!("'{charge}'"));
        execute(
            cx,
            format!(
                "INSERT INTO orders VALUES ('{}', {charge}, {})",
                self.key,
                u8::from(mail.is_some())
            ),
        )
        .await?;
        match mail {
            Some(charge) => cx.enqueue("mail", Mail(charge)).await,
            None => Ok(()),
        }
    }
}

/// An order that only stores its key. That of the key `held` never ends.
#[task]
pub struct Keyed(pub String);

#[task]
impl Keyed {
    register!(middleware, Saga::secs(600));
    register!(middleware, Idempotent, with: |task| Idempotent::key(&task.0).scope("keyed"));

    async fn work(&mut self) -> Flow<String> {
        if self.0 == "held" {
            println!("leased");
            std::future::pending::<()>().await;
        }
        Ok("by a saga".into())
    }
}
