//! Loading a credential together with every record that a decision about it needs.

use super::directory::{USER_COLUMNS, user};
use super::plans::{Origin, plan};
use super::sql::{Row, sql};
use super::tokens::{KNOWN_KIND, TOKEN_COLUMNS, token};
use super::{Db, Purpose, Result, StoreError};
use crate::directory::{Account, Group, Plan, RecordId, RecordKind, Status, User, UserId};
use crate::policy::{
    Delegation, Principal, Proof, ScopeLimit, Service, Subject, TrustStamp, Viewer,
};
use crate::string_types::Invalid;
use crate::token::{AccessToken, Creator, Digest, Grant, Grantor, Owner, SignIn};

const MEMBER_COLUMNS: &str = ", m.group_kind, m.group_id, m.role AS member_role ";
const JOIN_MEMBERS: &str = " LEFT JOIN tollgate_members m ON m.user_id = u.id ";

pub enum Lookup<'a> {
    /// The token has one of these.
    Digests(&'a [Digest]),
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

    /// One query, unless it is a service token that stems from a person or another token, or a
    /// personal one with chosen boards.
    pub async fn token_principal(&mut self, lookup: Lookup<'_>) -> Result<Option<Principal>> {
        let from = ", (SELECT rate_limit FROM tollgate_plans p WHERE p.id = t.owner_id
                AND p.kind = CASE t.kind WHEN 'bat' THEN 'board' WHEN 'eat' THEN 'organization' END) AS plan,
            (SELECT quota FROM tollgate_quotas q WHERE q.id = t.owner_id
                AND q.kind = CASE t.kind WHEN 'bat' THEN 'board' WHEN 'eat' THEN 'organization' END) AS quota
            FROM tollgate_tokens t LEFT JOIN tollgate_users u ON t.kind = 'pat' AND u.id = t.owner_id";
        let select = sql!("SELECT ")
            .then(TOKEN_COLUMNS)
            .then(", ")
            .then(USER_COLUMNS)
            .then(MEMBER_COLUMNS)
            .then(from)
            .then(JOIN_MEMBERS);
        let select = match lookup {
            Lookup::Digests(digests) => {
                select.then("WHERE t.digest IN ").list(digests.iter().copied())
            }
            Lookup::Id(id) => select.then("WHERE t.id = ?").bind(id),
        };
        let rows = self.all(select.then(" AND ").then(KNOWN_KIND)).await?;
        let Some(mut token) = rows.first().map(token).transpose()? else { return Ok(None) };
        self.drop_lost_boards(std::slice::from_mut(&mut token)).await?;
        let subject = match &token.owner {
            Owner::User(id, _) => {
                let unlisted =
                    || User { status: Status::Inactive, ..User::with_defaults(id.clone()) };
                Subject::User(account(&rows)?.unwrap_or_else(|| unlisted().into()).into())
            }
            Owner::Board(id) => Subject::Board { id: id.clone(), plan: plan(&rows[0])? },
            Owner::Organization { id, .. } => {
                Subject::Organization { id: id.clone(), plan: plan(&rows[0])? }
            }
            Owner::Service { user, everywhere } => {
                let (user, name) = (user.clone(), token.name.clone());
                let Origin { budget: origin, maker, quota } = self.origin(&token).await?;
                token.quota = quota;
                let plan = match &maker {
                    Some(user) => self.plan(RecordKind::User, user.as_str()).await?,
                    None => Plan::default(),
                };
                Subject::Service(
                    Service { user, name, everywhere: *everywhere, maker, origin, plan }.into(),
                )
            }
        };
        Ok(Some(Principal::of_token(token, subject)))
    }

    pub async fn oauth_principal(
        &mut self,
        grant: Grant,
        generation: u32,
    ) -> Result<Option<Principal>> {
        let Some(access) = self.access_token(&grant.id, generation).await? else { return Ok(None) };
        self.grant_principal(grant, access).await
    }

    /// Whom a grant stands for, with an access token that has all of its scopes.
    pub async fn principal_of(&mut self, grant: Grant) -> Result<Option<Principal>> {
        let Grant { created_at, expires_at, .. } = grant;
        let access =
            AccessToken { generation: 0, scopes: grant.scopes.clone(), created_at, expires_at };
        self.grant_principal(grant, access).await
    }

    async fn grant_principal(
        &mut self,
        grant: Grant,
        access: AccessToken,
    ) -> Result<Option<Principal>> {
        let (reach, is_revoked) = (grant.chosen_boards().into(), grant.revoked_at.is_some());
        let Grant { id, client_id, client_name, resource, grantor, .. } = grant;
        let resource = resource.map(|url| url.parse()).transpose();
        let resource = resource.map_err(|error: Invalid| StoreError::Unreadable(error.0))?;
        let delegation = Delegation { id, is_revoked, client_id, client_name, resource }.into();
        let (subject, proof) = match grantor {
            Grantor::Person { user, .. } => {
                let Some(account) = self.account(&user).await? else { return Ok(None) };
                (Subject::User(account.into()), Proof::Grant(delegation))
            }
            Grantor::Trust { owner, terms } => {
                let plan = match owner.record() {
                    Some((kind, id)) => self.plan(kind, id).await?,
                    None => Plan::default(),
                };
                let subject = match owner {
                    Owner::Board(id) => Subject::Board { id, plan },
                    Owner::Organization { id, .. } => Subject::Organization { id, plan },
                    Owner::Service { .. } => Subject::Workload,
                    Owner::User(..) => return Ok(None),
                };
                let stamp = TrustStamp { terms, issued_at: access.created_at };
                (subject, Proof::Workload(delegation, stamp.into()))
            }
        };
        let (scopes, expires_at) = (ScopeLimit::Listed(access.scopes), Some(access.expires_at));
        Ok(Some(Principal { subject, reach, scopes, expires_at, proof }))
    }

    pub async fn embed_principal(&mut self, digest: Digest) -> Result<Option<Principal>> {
        let Some(session) = self.session_by_digest(digest).await? else { return Ok(None) };
        let creator = match &session.creator {
            Creator::Token(id) => self.token_principal(Lookup::Id(id)).await?,
            // The expiry of the JWT that made a session does not count.
            Creator::Person(id) => {
                Some(Principal::in_person(self.person(id, None).await?, None, Proof::Jwt))
            }
        };
        Ok(creator.zip(self.board(&session.board).await?).map(|(creator, board)| Principal {
            subject: Subject::Viewer(Viewer { board, creator }.into()),
            reach: None.into(),
            scopes: ScopeLimit::Embed,
            expires_at: Some(session.expires_at),
            proof: Proof::Embed(session.into()),
        }))
    }

    pub async fn signed_in_principal(
        &mut self,
        purpose: Purpose,
        digest: Digest,
    ) -> Result<Option<Principal>> {
        let Some(SignIn { id, user, expires_at }) = self.ticket(purpose, digest).await? else {
            return Ok(None);
        };
        let proof = if purpose == Purpose::Session { Proof::OidcSignIn } else { Proof::SignInLink };
        Ok(Some(Principal::in_person(self.person(&user, None).await?, Some(expires_at), proof(id))))
    }
}
