//! Which keys were imported.

use super::sql::sql;
use super::{ChangedRecord, Db, Result, Transaction};
use crate::token::Digest;

const PAGE: i64 = 20_000;

impl Db {
    /// The start of each imported key's digest, sorted.
    pub async fn imported_digest_starts(&mut self) -> Result<Vec<i64>> {
        let mut all = Vec::new();
        loop {
            let select = sql!("SELECT digest_start FROM tollgate_imported_keys")
                .when(" WHERE digest_start > ?", all.last().copied());
            let page = self
                .each(select.then(" ORDER BY digest_start LIMIT ?").bind(PAGE), |row| {
                    row.get::<i64>("digest_start")
                })
                .await?;
            all.extend(&page);
            if page.len() < PAGE as usize {
                return Ok(all);
            }
        }
    }
}

impl Transaction {
    pub async fn note_imported(&mut self, digests: &[Digest]) -> Result<()> {
        if !digests.is_empty() {
            self.touch(ChangedRecord::ImportedKeys);
        }
        let rows = digests.iter().map(|digest| [digest.start().into()]).collect();
        self.run_rows(
            "INSERT INTO tollgate_imported_keys (digest_start) VALUES ",
            rows,
            " ON CONFLICT DO NOTHING",
        )
        .await
    }
}
