//! OAuth clients that registered themselves.

use super::sql::{Row, json, sql};
use super::{Db, Result, Store, Transaction};
use crate::time::Timestamp;
use crate::token::{Client, ClientSource};

impl Store {
    /// Anyone may register, so past `max_unused` the oldest that nobody has approved make room.
    /// Refusing would let a stranger lock every new client out.
    pub async fn register_client(
        &self,
        client: &Client,
        expires_at: Timestamp,
        max_unused: i64,
    ) -> Result<()> {
        let mut db = self.side_writer().await?;
        let insert = "INSERT INTO tollgate_oauth_clients (id, name, redirect_uris, in_use, expires_at) VALUES (?, ?, ?, 0, ?) ON CONFLICT DO NOTHING";
        db.run(
            sql!(insert, &client.id, &client.name, json(&client.redirect_uris), expires_at)
                .idempotent(),
        )
        .await?;
        let evict = "DELETE FROM tollgate_oauth_clients WHERE in_use = 0 AND id <=
            (SELECT id FROM tollgate_oauth_clients WHERE in_use = 0 ORDER BY id DESC LIMIT 1 OFFSET ?)";
        db.run(sql!(evict, max_unused).idempotent()).await
    }
}

impl Db {
    pub async fn registered_client(&mut self, id: &str, now: Timestamp) -> Result<Option<Client>> {
        let read = |row: &Row| {
            let (id, name, redirect_uris) =
                (row.get("id")?, row.get("name")?, row.json("redirect_uris")?);
            Ok(Client { id, name, redirect_uris, source: ClientSource::Registered })
        };
        Ok(self
            .each(
                sql!(
                    "SELECT id, name, redirect_uris FROM tollgate_oauth_clients WHERE id = ? AND expires_at > ?",
                    id,
                    now
                ),
                read,
            )
            .await?
            .pop())
    }
}

impl Transaction {
    /// Newer registrations may have pushed it out since it was read.
    pub async fn keep_client(&mut self, client: &Client, until: Timestamp) -> Result<()> {
        let upsert = "INSERT INTO tollgate_oauth_clients (id, name, redirect_uris, in_use, expires_at)
            VALUES (?, ?, ?, 1, ?) ON CONFLICT (id) DO UPDATE SET in_use = 1, expires_at = excluded.expires_at";
        self.run(sql!(upsert, &client.id, &client.name, json(&client.redirect_uris), until)).await
    }
}
