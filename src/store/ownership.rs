//! Whose store this is: the app's name, and the master keys that made its tokens.

use super::sql::sql;
use super::{Db, Result, Transaction};
use crate::time::Timestamp;

impl Db {
    /// The app that the store belongs to.
    pub async fn app(&mut self) -> Result<Option<String>> {
        Ok(self.each(sql!("SELECT name FROM tollgate_app"), |row| row.get("name")).await?.pop())
    }

    pub async fn key_fingerprints(&mut self) -> Result<Vec<String>> {
        self.each(sql!("SELECT fingerprint FROM tollgate_keys"), |row| row.get("fingerprint")).await
    }

    pub async fn has_working_tokens_under(
        &mut self,
        fingerprint: &str,
        now: Timestamp,
    ) -> Result<bool> {
        let select =
            "SELECT 1 FROM tollgate_tokens WHERE key_fingerprint = ? AND revoked_at IS NULL
            AND (expires_at IS NULL OR expires_at > ?) LIMIT 1";
        Ok(!self.all(sql!(select, fingerprint, now)).await?.is_empty())
    }
}

impl Transaction {
    pub async fn set_app(&mut self, name: &str) -> Result<()> {
        let upsert = "INSERT INTO tollgate_app (id, name) VALUES (1, ?)
            ON CONFLICT (id) DO UPDATE SET name = excluded.name";
        self.run(sql!(upsert, name)).await
    }

    pub async fn add_key(&mut self, fingerprint: &str) -> Result<()> {
        let insert = "INSERT INTO tollgate_keys (fingerprint, added_at) VALUES (?, ?) ON CONFLICT DO NOTHING";
        self.run(sql!(insert, fingerprint, Timestamp::now())).await
    }
}
