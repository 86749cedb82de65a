//! One event as Standard Webhooks has it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::json;
use sha2::Sha256;

use crate::directory::RecordId;
use crate::endpoints::AuditEntry;
use crate::store::{AnyEvent, Content};
use crate::time::Timestamp;

pub struct Message {
    pub id: RecordId,
    pub kind: String,
    pub body: String,
}

impl Message {
    pub fn new(id: RecordId, content: Content) -> Self {
        let (kind, at, data) = match content {
            Content::Notice { kind, at, data } => (kind, at, data),
            Content::Event(event) => {
                let (kind, at) = match &*event {
                    AnyEvent::Token(event) => (event.action.to_string(), event.at),
                    AnyEvent::Access(event) => (event.action.to_string(), event.at),
                };
                (kind, at, json!(AuditEntry::from(*event)))
            }
        };
        Self { id, body: json!({ "type": kind, "timestamp": at, "data": data }).to_string(), kind }
    }

    /// With a signature for each key, so that a receiver may know either while one is replaced.
    pub fn headers(&self, keys: &[Vec<u8>], now: Timestamp) -> [(&'static str, String); 3] {
        let seconds = (now.millis() / 1000).to_string();
        let signed = format!("{}.{seconds}.{}", self.id, self.body);
        let signatures =
            keys.iter().flat_map(|key| Hmac::<Sha256>::new_from_slice(key)).map(|mac| {
                format!(
                    "v1,{}",
                    BASE64_STANDARD.encode(mac.chain_update(&signed).finalize().into_bytes())
                )
            });
        [
            ("webhook-id", self.id.to_string()),
            ("webhook-signature", Vec::from_iter(signatures).join(" ")),
            ("webhook-timestamp", seconds),
        ]
    }
}
