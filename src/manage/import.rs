//! Taking over keys that the app issued. Each becomes an ordinary token.

mod cells;
mod csv;
mod dates;
mod file;
mod hashes;
mod json;
mod owners;
mod problems;

use std::collections::HashSet;

use file::Key;
pub use file::{Defaults, KeyFile};
pub use problems::Problems;
use problems::{Place, may_quote};
use serde::Serialize;

use super::Manager;
use crate::config::ImportFormat;
use crate::directory::{RecordId, UserId};
use crate::policy::{Authority, RequestedScopes};
use crate::store::{Action, AuditEvent, Db, StoreError, TokenCollection, Transaction};
use crate::time::Timestamp;
use crate::token::{Author, Digest, Owner, Scopes, State, Token};

/// An imported key's hint is this and its format's name. No part of the key is kept.
const HINT: &str = "imported:";
/// Postgres ends a transaction that idles, so rows are prepared a few at a time.
const KEYS_AT_ONCE: usize = 5000;

#[derive(Clone, Copy)]
pub struct ImportOptions {
    pub dry_run: bool,
    /// Goes on although some revoked keys cannot be recognised.
    pub force: bool,
}

#[derive(Serialize)]
pub struct Imported {
    pub imported: usize,
    /// Those of `imported` that are past their expiry.
    pub expired: usize,
    /// Stored before, or repeated in the file.
    pub skipped: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error(transparent)]
    File(#[from] Problems),
    #[error(
        "some revoked keys were imported under a master key that is not set, so this import could revive them; add that key to TOLLGATE_PREVIOUS_MASTER_KEYS, or take them out of the file and use --force"
    )]
    CouldRevive,
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A key that is ready to be stored.
struct Draft {
    place: Place,
    token: Token,
    digest: Digest,
    /// What it would be stored as under an earlier master key, or by another format of its shape.
    other_digests: Vec<Digest>,
}

impl Draft {
    fn digests(&self) -> impl Iterator<Item = Digest> {
        self.other_digests.iter().copied().chain([self.digest])
    }
}

impl Manager {
    /// Stores all of the file's new keys, or none.
    pub async fn import(
        &self,
        format: &ImportFormat,
        file: KeyFile,
        options: ImportOptions,
    ) -> Result<Imported, ImportError> {
        let (rows, now) = (file.keys.len() + file.repeats, Timestamp::now());
        let mut drafts = self.draft_keys(format, file.keys, now)?;
        if !options.force {
            let fingerprints = self.store.read().await?.fingerprints_of_ended(HINT).await?;
            if !fingerprints.iter().all(|fingerprint| self.keyring.knows(fingerprint)) {
                return Err(ImportError::CouldRevive);
            }
        }
        let membership = self.config.rules.membership;
        if options.dry_run {
            let mut db = self.store.read().await?;
            drop_stored(&mut db, &mut drafts).await?;
            owners::missing(&mut db, membership, format, &drafts).await?;
        } else {
            // The directory's lock keeps owners in place and other imports out. No stored
            // credential changes, so on Postgres revocations go on until the commit.
            let mut transaction = self.store.write_directory().await?;
            drop_stored(&mut transaction, &mut drafts).await?;
            let missing = owners::missing(&mut transaction, membership, format, &drafts).await?;
            missing.add(&mut transaction).await?;
            self.insert_drafts(&mut transaction, &drafts).await?;
            transaction.commit_everywhere().await?;
        }
        let expired = drafts.iter().filter(|it| it.token.state(now) == State::Expired).count();
        Ok(Imported { imported: drafts.len(), expired, skipped: rows - drafts.len() })
    }

    /// Does all that needs no store, before any lock is taken.
    fn draft_keys(
        &self,
        format: &ImportFormat,
        keys: Vec<Key>,
        now: Timestamp,
    ) -> Result<Vec<Draft>, Problems> {
        let (mut drafts, mut problems) = (Vec::with_capacity(keys.len()), Problems::default());
        for key in keys {
            let scopes = match self.scopes_of(format, &key) {
                Ok(scopes) => scopes,
                Err(message) => {
                    problems.add(key.place, message);
                    continue;
                }
            };
            let id = RecordId::generate();
            let token = Token {
                owner: match key.collection {
                    TokenCollection::User(id) => Owner::User(id, None),
                    TokenCollection::Board(id) => Owner::Board(id),
                    TokenCollection::Organization(id) => {
                        Owner::Organization { id, boards: key.boards }
                    }
                    TokenCollection::Services => {
                        Owner::Service { user: UserId::for_service(), everywhere: true }
                    }
                },
                name: key.name,
                hint: format!("{HINT}{}", format.name),
                scopes,
                addresses: Default::default(),
                limit: None,
                quota: None,
                budget: id.clone(),
                id,
                parent: None,
                successor: None,
                version: 1,
                created_at: now,
                created_by: Author::operator(),
                modified: None,
                expires_at: key.expires_at,
                revoked_at: None,
                last_used_at: None,
                last_used_from: None,
            };
            let hash_by = |other: &ImportFormat| other.hash_of(key.secret.as_ref()?.expose());
            let others = self.config.imports.iter().filter(|it| it.name != format.name);
            let hashes = Vec::from_iter([key.hash].into_iter().chain(others.filter_map(hash_by)));
            let mut digests = hashes.iter().flat_map(|hash| self.keyring.import_digests(hash));
            drafts.extend(digests.next().map(|digest| Draft {
                place: key.place,
                token,
                digest,
                other_digests: digests.collect(),
            }));
        }
        problems.or(drafts)
    }

    fn scopes_of(&self, format: &ImportFormat, key: &Key) -> Result<Scopes, String> {
        let granted =
            Authority::Operator.grant(&self.config.rules, key.collection.kind(), &key.scopes);
        granted.map_err(|error| match &key.scopes {
            RequestedScopes::Unstated => format!("{error}; add such a column, or use --preset"),
            // The error repeats what was asked for.
            RequestedScopes::Preset(name) if !may_quote(format, name) => {
                "the preset is not one that this key may have".into()
            }
            RequestedScopes::Scopes(all)
                if !all.iter().all(|it| may_quote(format, it.as_str())) =>
            {
                "a scope is not one that this key may hold".into()
            }
            RequestedScopes::Preset(_) => error.to_string(),
            RequestedScopes::Scopes(_) => format!("scopes: {error}"),
        })
    }

    async fn insert_drafts(
        &self,
        transaction: &mut Transaction,
        drafts: &[Draft],
    ) -> Result<(), StoreError> {
        let fingerprint = self.keyring.fingerprint();
        let created = |Draft { token, .. }: &Draft| {
            AuditEvent::new(Action::Created, token, &token.created_by, token.created_at)
        };
        for batch in drafts.chunks(KEYS_AT_ONCE) {
            let rows = Vec::from_iter(batch.iter().map(|it| (&it.token, it.digest)));
            transaction.insert_tokens(&rows, &fingerprint).await?;
            transaction.note_imported(&Vec::from_iter(batch.iter().map(|it| it.digest))).await?;
            transaction.record(&Vec::from_iter(batch.iter().map(created))).await?;
        }
        Ok(())
    }
}

/// A revoked key keeps its row, and so is not imported again.
async fn drop_stored(db: &mut Db, drafts: &mut Vec<Draft>) -> Result<(), StoreError> {
    let digests = Vec::from_iter(drafts.iter().flat_map(Draft::digests));
    let stored: HashSet<Digest> = db.stored_digests(&digests).await?;
    drafts.retain(|draft| !draft.digests().any(|digest| stored.contains(&digest)));
    Ok(())
}
