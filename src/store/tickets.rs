//! The console's short-lived secrets.

use super::sql::{Row, sql};
use super::{Db, Result, Transaction};
use crate::directory::{RecordId, UserId};
use crate::string_types::words;
use crate::time::Timestamp;
use crate::token::{Digest, SignIn};

words! {
    Purpose {
        /// A sign-in link that has not been followed.
        Link = "link",
        /// A signed-in browser.
        Browser = "browser",
/// A browser that signed in by OIDC. Earlier releases delete it with its user, like any other.
Session = "session",
        /// A form that has minted once, and must not again.
        Form = "form",
    }
}

fn ticket(row: &Row) -> Result<SignIn> {
    Ok(SignIn {
        id: row.parse("id")?,
        user: row.parse("user_id")?,
        expires_at: row.time("expires_at")?,
    })
}

impl Db {
    /// Returns an expired one too.
    pub async fn ticket(&mut self, purpose: Purpose, digest: Digest) -> Result<Option<SignIn>> {
        let select =
            "SELECT id, user_id, expires_at FROM tollgate_tickets WHERE digest = ? AND purpose = ?";
        Ok(self.each(sql!(select, digest, &purpose), ticket).await?.pop())
    }

    pub async fn has_ticket(&mut self, id: &RecordId) -> Result<bool> {
        Ok(!self.all(sql!("SELECT 1 FROM tollgate_tickets WHERE id = ?", id)).await?.is_empty())
    }
}

impl Transaction {
    pub async fn insert_ticket(
        &mut self,
        purpose: Purpose,
        digest: Digest,
        user: &UserId,
        expires_at: Timestamp,
    ) -> Result<()> {
        let insert = "INSERT INTO tollgate_tickets (id, digest, purpose, user_id, expires_at) VALUES (?, ?, ?, ?, ?)";
        self.run(sql!(insert, &RecordId::generate(), digest, &purpose, user, expires_at)).await
    }

    pub async fn delete_ticket(&mut self, id: &RecordId) -> Result<()> {
        self.run(sql!("DELETE FROM tollgate_tickets WHERE id = ?", id)).await
    }

    /// For users whose records are changing, which also evicts their sign-ins.
    pub async fn sign_out(&mut self, users: &[&UserId]) -> Result<()> {
        let delete = "DELETE FROM tollgate_tickets WHERE purpose <> 'form' AND user_id IN ";
        self.run_in(sql!(delete), users).await
    }
}
