//! Loading a credential together with every record that a decision about it needs.

use super::directory::{USER_COLUMNS, user};
use super::sql::{Row, sql};
use super::tokens::token;
use super::{Db, Purpose, Result, StoreError};
use crate::directory::{Account, Group, RecordId, RecordKind, Status, User, UserId};
use crate::policy::{Delegation, EmbedPrincipal, Principal};
use crate::string_types::Invalid;
use crate::time::Timestamp;
use crate::token::{Author, Creator, Digest, Grant, Grantor, Kind, Owner, SignIn, Token};

const MEMBER_COLUMNS: &str = ", m.group_kind, m.group_id, m.role AS member_role ";
const JOIN_MEMBERS: &str = " LEFT JOIN tollgate_members m ON m.user_id = u.id ";

pub enum Lookup<'a> {
    Digest(Digest),
    Id(&'a RecordId),
}

/// Reads rows that each hold the user and at most one of their memberships.
fn account(rows: &[Row]) -> Result<Option<Account>> {
    let Some(first) = rows.first() else { return Ok(None) };
    if first.get::<Option<&str>>("user_id")?.is_none() {
        return Ok(None);
    }
    let mut account = Account { deleted: first.flag("deleted")?, ..user(first)?.into() };
    for row in rows {
        match row.maybe("group_kind")? {
            Some(Group::Board) => {
                account.boards.insert(row.parse("group_id")?, row.parse("member_role")?)
            }
            Some(Group::Organization) => {
                account.organizations.insert(row.parse("group_id")?, row.parse("member_role")?)
            }
            None => None,
        };
    }
    Ok(Some(account))
}

impl Db {
    pub async fn account(&mut self, id: &UserId) -> Result<Option<Account>> {
        let select = sql!("SELECT ").then(USER_COLUMNS).then(MEMBER_COLUMNS);
        let select = select.then("FROM tollgate_users u").then(JOIN_MEMBERS);
        account(&self.all(select.then("WHERE u.id = ?").bind(id)).await?)
    }

    /// The directory's word on a person, or else a new user with what their JWT says.
    pub async fn person(&mut self, id: &UserId, email: Option<&str>) -> Result<Account> {
        let mut account =
            self.account(id).await?.unwrap_or_else(|| User::with_defaults(id.clone()).into());
        account.user.email = account.user.email.or(email.map(Into::into));
        Ok(account)
    }

    /// One query, unless it is a service token that stems from a person or another token.
    pub async fn token_principal(&mut self, lookup: Lookup<'_>) -> Result<Option<Principal>> {
        let from = ", (SELECT rate_limit FROM tollgate_plans p WHERE p.id = t.owner_id
                AND p.kind = CASE t.kind WHEN 'bat' THEN 'board' WHEN 'eat' THEN 'organization' END) AS plan
            FROM tollgate_tokens t LEFT JOIN tollgate_users u ON t.kind = 'pat' AND u.id = t.owner_id";
        let select = sql!("SELECT t.*, ")
            .then(USER_COLUMNS)
            .then(MEMBER_COLUMNS)
            .then(from)
            .then(JOIN_MEMBERS);
        let select = match lookup {
            Lookup::Digest(digest) => select.then("WHERE t.digest = ?").bind(digest),
            Lookup::Id(id) => select.then("WHERE t.id = ?").bind(id),
        };
        let rows = self.all(select).await?;
        let Some(token) = rows.first().map(token).transpose()? else { return Ok(None) };
        let account = match (&token.owner, account(&rows)?) {
            (Owner::User(id), None) => {
                Some(User { status: Status::Inactive, ..User::with_defaults(id.clone()) }.into())
            }
            (_, account) => account,
        };
        let maker =
            if token.owner.kind() == Kind::Service { self.maker(&token).await? } else { None };
        let plan = match &maker {
            Some(user) => self.plan(RecordKind::User, user.as_str()).await?,
            None => rows[0].maybe("plan")?,
        };
        Ok(Some(Principal::Token {
            token,
            account: account.map(Box::new),
            delegation: None,
            maker,
            plan,
        }))
    }

    /// An access token as a token with its grant's id, so that budget, usage and sessions follow the grant.
    pub async fn oauth_principal(
        &mut self,
        grant: Grant,
        generation: u32,
    ) -> Result<Option<Principal>> {
        let Some(access) = self.access_token(&grant.id, generation).await? else { return Ok(None) };
        let (owner, account, boards, trust_terms, budget) = match grant.grantor {
            Grantor::Person { user, boards } => {
                let Some(account) = self.account(&user).await? else { return Ok(None) };
                (Owner::User(user), Some(account.into()), boards, None, Ok(grant.id.clone()))
            }
            Grantor::Trust { owner, terms } => {
                (owner, None, None, Some(terms), format!("trust:{}", grant.client_id).parse())
            }
        };
        let plan = match owner.record().filter(|_| trust_terms.is_some()) {
            Some((kind, id)) => self.plan(kind, id).await?,
            None => None,
        };
        let unreadable = |error: Invalid| StoreError::Unreadable(error.0);
        let resource = grant.resource.map(|url| url.parse()).transpose().map_err(unreadable)?;
        let token = Token {
            id: grant.id,
            owner,
            name: grant.client_name.clone(),
            hint: String::new(),
            scopes: access.scopes,
            addresses: Default::default(),
            limit: None,
            budget: budget.map_err(unreadable)?,
            parent: None,
            successor: None,
            version: 1,
            created_at: access.created_at,
            created_by: Author::operator().into(),
            modified: None,
            expires_at: Some(access.expires_at),
            revoked_at: grant.revoked_at,
            last_used_at: None,
            last_used_from: None,
        };
        let delegation = Delegation {
            client_id: grant.client_id,
            client_name: grant.client_name,
            resource,
            boards,
            trust_terms,
        };
        Ok(Some(Principal::Token {
            token,
            account,
            delegation: Some(delegation.into()),
            maker: None,
            plan,
        }))
    }

    pub async fn embed_principal(&mut self, digest: Digest) -> Result<Option<Principal>> {
        let Some(session) = self.session_by_digest(digest).await? else { return Ok(None) };
        let creator = match &session.creator {
            Creator::Token(id) => self.token_principal(Lookup::Id(id)).await?,
            // The expiry of the JWT that made a session does not count.
            Creator::Person(id) => {
                let account = self.person(id, None).await?.into();
                Some(Principal::Person {
                    account,
                    expires_at: Timestamp::MAX,
                    sign_in: None,
                    is_session: false,
                })
            }
        };
        let board = self.board(&session.board).await?;
        Ok(creator.zip(board).map(|(creator, board)| {
            Principal::Embed(EmbedPrincipal { session, board, creator }.into())
        }))
    }

    pub async fn signed_in_principal(
        &mut self,
        purpose: Purpose,
        digest: Digest,
    ) -> Result<Option<Principal>> {
        let Some(sign_in) = self.ticket(purpose, digest).await? else { return Ok(None) };
        let account = self.person(&sign_in.user, None).await?.into();
        let SignIn { id, expires_at, .. } = sign_in;
        Ok(Some(Principal::Person {
            account,
            expires_at,
            sign_in: Some(id),
            is_session: purpose == Purpose::Session,
        }))
    }
}
