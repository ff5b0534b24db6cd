//! The checkout on cmdx: its stack, its tasks and its error glue.

use std::time::Duration;

use cmdx::middleware::{Idempotent, Timeout, Trace, Transaction};
use cmdx::prelude::*;

use crate::services::{ATTEMPT, Caller, GatewayError, OVERALL, Receipt, Services, User};
use crate::{db, error::AppError};

/// Finds the caller, who must belong to the tenant that the request names.
#[middleware]
async fn sign_in<T: Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    let caller: &Caller = cx.require()?;
    match db::user(cx.require()?, caller.token.as_deref()).await? {
        None => reject!(AppError::Unauthorized),
        Some(user) if caller.tenant.as_ref() != Some(&user.tenant) => reject!(AppError::Forbidden),
        Some(user) => cx.insert(user),
    };
    next.run(task, cx).await.map(drop)
}

/// The base of every operation that writes.
pub struct Write;

#[stack]
impl Write {
    register!(middleware, Trace);
    register!(middleware, sign_in);
    register!(middleware, Transaction);
    register!(middleware, Idempotent, with: |_, cx| {
        let scope = format!("{}:{:?}", cx.task_name(), cx.get::<User>().map(|user| &user.email));
        Idempotent::optional_key(cx.get().and_then(Caller::request_key)).scope(scope)
    });
    register!(middleware, Timeout::new(OVERALL));
}

/// Places an order.
#[task]
#[derive(serde::Deserialize)]
pub struct Checkout {
    #[input(present)]
    sku: String,
    #[input(min = 1, max = 100)]
    units: i64,
    #[input(present)]
    address: String,
    coupon: Option<String>,
}

#[task(extends = Write)]
impl Checkout {
    async fn work(&mut self, cx: &mut RunContext, shop: Services, user: User) -> Flow<Receipt> {
        let Services {
            partner, mailer, ..
        } = shop;
        let quotes = tokio::try_join!(partner.price(&self.sku), partner.postage(&self.address));
        let (price, postage) = quotes.map_err(Halt::rejected)?;
        let cents = price * self.units + postage;
        if !db::reserve(cx.sqlite()?, &user.tenant, &self.sku, self.units).await? {
            reject!(AppError::OutOfStock);
        }
        let charge = cx.step_async(Charge(cents)).await?;
        let parcel = cx.step_async(Ship(&self.address)).await?;
        let (tx, coupon) = (cx.sqlite()?, self.coupon.as_deref());
        let order = db::insert_order(tx, &user.tenant, cents, &charge, &parcel, coupon).await?;
        cx.on_commit(async move { mailer.send(&user.email, order).await });
        Ok(Receipt { order, cents })
    }
}

/// Takes this many cents.
#[task]
struct Charge(i64);

#[task]
impl Charge {
    register!(retry, on: [GatewayError], limit: 2, delay: Duration::from_millis(5), timeout: ATTEMPT);

    async fn work(&mut self, cx: &mut RunContext, shop: Services) -> Flow<String> {
        let key = cx.attempt_key();
        // The undo comes first, since a call that times out may still have gone through.
        cx.on_undo(Refund(key.clone()));
        match shop.gateway.charge(&key, self.0).await {
            Err(GatewayError::Declined) => reject!(AppError::Declined),
            result => Ok(result?),
        }
    }
}

/// Gives back whatever was charged under this key.
#[task]
struct Refund(String);

#[task]
impl Refund {
    async fn work(&mut self, shop: Services) -> Result<(), GatewayError> {
        shop.gateway.refund_by_key(&self.0).await
    }
}

/// Books a parcel to this address.
#[task]
struct Ship<'a>(&'a str);

#[task]
impl Ship<'_> {
    async fn work(&mut self, cx: &mut RunContext, shop: Services) -> Flow<String> {
        let parcel = shop.partner.book(self.0).await.map_err(Halt::rejected)?;
        let booked = parcel.clone();
        cx.on_undo(async move { shop.partner.cancel(&booked).await });
        Ok(parcel)
    }
}

impl From<cmdx::Error> for AppError {
    fn from(error: cmdx::Error) -> Self {
        let is_gateway = error.report().and_then(Report::origin) == Some("Charge");
        match error.downcast() {
            Ok(own) => own,
            Err(_) if is_gateway => Self::GatewayDown,
            Err(other) => Self::Task(other),
        }
    }
}
