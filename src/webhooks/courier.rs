//! Delivers one webhook's queue. An event leaves it only after its receiver has taken it.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use sha2::{Digest, Sha256};
use tokio::time::sleep;

use super::message::Message;
use crate::config::Webhook;
use crate::fetch::{FetchError, client_for};
use crate::observe::METRICS;
use crate::store::{Queued, Store, StoreError};
use crate::time::Timestamp;

const LOOK_EVERY: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(15);
/// How long a turn outlasts a gateway that is killed.
const HOLD: Duration = Duration::from_secs(6);
const LONGEST_WAIT: Duration = Duration::from_secs(600);
const AT_ONCE: usize = 8;
const BATCH: i64 = 64;

pub struct Courier {
    pub store: Store,
    pub hook: Webhook,
    /// This gateway's id.
    pub holder: i64,
}

enum Receiver {
    Well,
    Failing,
    Gone,
}

pub fn url_digest(hook: &Webhook) -> String {
    hex::encode(Sha256::digest(hook.url.as_str()))
}

impl Courier {
    pub async fn run(self) -> Infallible {
        loop {
            // The lease's own log line tells of a store that is away.
            if let Err(error) = self.step().await {
                tracing::debug!(webhook = self.hook.name, %error, "cannot read a webhook's queue");
            }
            sleep(LOOK_EVERY).await;
        }
    }

    async fn step(&self) -> Result<(), StoreError> {
        if !self.is_due().await? || !self.hold(HOLD).await? {
            return Ok(());
        }
        let keep_turn = async {
            loop {
                sleep(HOLD / 3).await;
                if !self.hold(HOLD).await? {
                    return Ok(());
                }
                self.is_due().await?;
            }
        };
        let delivered = tokio::select! {
            delivered = self.deliver_all() => delivered,
            lost = keep_turn => lost,
        };
        self.hold(Duration::ZERO).await.and(delivered)
    }

    /// Also brings the metrics up to date.
    async fn is_due(&self) -> Result<bool, StoreError> {
        let backlog = self.store.read().await?.webhook_backlog(&self.hook.name).await?;
        METRICS.webhook_lag.with_label_values(&[&self.hook.name]).set(backlog.lag.as_secs() as i64);
        METRICS.webhook_gone.with_label_values(&[&self.hook.name]).set(backlog.is_gone.into());
        Ok(backlog.is_due)
    }

    async fn hold(&self, hold: Duration) -> Result<bool, StoreError> {
        self.store.side_writer().await?.hold_webhook(&self.hook.name, self.holder, hold).await
    }

    async fn deliver_all(&self) -> Result<(), StoreError> {
        let name = &self.hook.name;
        for id in self.store.side_writer().await?.give_up_events(name).await? {
            tracing::error!(webhook = name, event = %id, "gave up an event after three days");
        }
        let client = client_for(&self.hook.url, self.hook.ca_file.as_ref()).timeout(TIMEOUT);
        let client =
            client.redirect(reqwest::redirect::Policy::none()).build().map_err(FetchError::from);
        loop {
            let due = self.store.read().await?.due_events(name, BATCH).await?;
            if due.is_empty() {
                return Ok(());
            }
            let (mut wanted, mut unwanted) = (Vec::new(), Vec::new());
            for Queued { id, attempts, content } in due {
                match content
                    .map(|it| Message::new(id.clone(), it))
                    .filter(|it| self.hook.wants(&it.kind))
                {
                    Some(message) => wanted.push((message, attempts)),
                    None => unwanted.push(id),
                }
            }
            self.store.side_writer().await?.dequeue(name, &unwanted).await?;
            self.store.let_others_write().await;
            for some in wanted.chunks(AT_ONCE) {
                match self.deliver(&client, some).await? {
                    Receiver::Well => {}
                    // The rest wait for the next look, which spares a receiver that is down.
                    Receiver::Failing => return Ok(()),
                    Receiver::Gone => {
                        tracing::error!(
                            webhook = name,
                            "a webhook answered 410, and is off until its url changes"
                        );
                        return self
                            .store
                            .side_writer()
                            .await?
                            .switch_off_webhook(name, &url_digest(&self.hook))
                            .await;
                    }
                }
            }
        }
    }

    async fn deliver(
        &self,
        client: &Result<reqwest::Client, FetchError>,
        messages: &[(Message, i64)],
    ) -> Result<Receiver, StoreError> {
        let answers =
            join_all(messages.iter().map(|(message, _)| self.post(client, message))).await;
        let (name, mut taken) = (&self.hook.name, Vec::new());
        for ((Message { id, .. }, attempts), answer) in messages.iter().zip(answers) {
            let cause = match answer {
                Ok(StatusCode::GONE) => return Ok(Receiver::Gone),
                Ok(status) if status.is_success() => {
                    taken.push(id.clone());
                    continue;
                }
                Ok(status) => format!("it answered {status}"),
                Err(error) => error.to_string(),
            };
            if *attempts == 0 {
                tracing::warn!(webhook = name, event = %id, cause, "a webhook did not take an event; it is tried again");
            }
            let wait = Duration::from_secs(1 << attempts.clamp(&0, &10)).min(LONGEST_WAIT);
            self.store.side_writer().await?.retry_later(name, id, wait).await?;
        }
        self.store.side_writer().await?.dequeue(name, &taken).await?;
        self.store.let_others_write().await;
        Ok(if taken.is_empty() { Receiver::Failing } else { Receiver::Well })
    }

    async fn post(
        &self,
        client: &Result<reqwest::Client, FetchError>,
        message: &Message,
    ) -> Result<StatusCode, FetchError> {
        let request =
            client.clone()?.post(self.hook.url.clone()).header(CONTENT_TYPE, "application/json");
        let headers = message.headers(&self.hook.keys, Timestamp::now()).into_iter();
        let request = headers.fold(request, |request, (name, value)| request.header(name, value));
        Ok(request.body(message.body.clone()).send().await?.status())
    }
}
