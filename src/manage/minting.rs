//! Making tokens.

use std::time::Duration;

use super::{Actor, Field, MAX_CHOSEN_BOARDS, ManageError, Manager, Operation, Result};
use crate::directory::{
    Board, BoardId, Organization, OrganizationId, RecordId, RecordKind, User, UserId,
};
use crate::limit::{Limit, Quotas};
use crate::policy::{Authority, Membership, Principal, RequestedScopes, Subject, TokenTerms};
use crate::store::{Action, AuditEvent, Mark, Purpose, TokenCollection, Transaction};
use crate::string_types::{Invalid, check_text, invalid};
use crate::time::{DAY, Span, Timestamp};
use crate::token::{Addresses, Digest, Kind, Owner, Secret, Token};

const MAX_ADDRESSES: usize = 100;

pub struct Mint {
    pub collection: TokenCollection,
    pub name: String,
    pub scopes: RequestedScopes,
    pub expiry: Expiry,
    pub addresses: Addresses,
    /// A personal or enterprise token's chosen boards.
    pub boards: Option<Vec<BoardId>>,
    /// Only the operator's interfaces can set these two.
    pub limit: Option<Limit>,
    pub quota: Option<Quotas>,
    /// Names a form, which then mints once however often it is sent.
    pub once: Option<Digest>,
    /// What the secret follows from, so that [`Manager::made_from`] can give it again.
    pub seed: Option<Secret>,
}

#[derive(Debug, Clone, Copy, Default)]
pub enum Expiry {
    /// 90 days, or `tokens.max_life` if that is less.
    #[default]
    Usual,
    After(Duration),
    At(Timestamp),
    Never,
}

impl Expiry {
    /// What people choose from.
    pub const DAYS: [u32; 5] = [7, 30, 90, 180, 365];
}

pub struct Minted {
    pub token: Token,
    pub secret: Secret,
}

impl Mint {
    pub fn new(collection: TokenCollection, name: String, scopes: RequestedScopes) -> Self {
        let (expiry, addresses) = Default::default();
        Self {
            collection,
            name,
            scopes,
            expiry,
            addresses,
            boards: None,
            limit: None,
            quota: None,
            once: None,
            seed: None,
        }
    }

    /// The collection and the chosen boards, if these owners are what that kind takes.
    pub fn owned_by(
        kind: Kind,
        user: Option<UserId>,
        boards: &[BoardId],
        organization: Option<OrganizationId>,
    ) -> Option<(TokenCollection, Option<Vec<BoardId>>)> {
        Some(match (kind, user, boards, organization) {
            (Kind::Personal, Some(user), [], None) => (TokenCollection::User(user), None),
            (Kind::Personal, Some(user), boards, None) => {
                (TokenCollection::User(user), Some(boards.to_vec()))
            }
            (Kind::Board, None, [board], None) => (TokenCollection::Board(board.clone()), None),
            (Kind::Enterprise, None, [], Some(id)) => (TokenCollection::Organization(id), None),
            (Kind::Enterprise, None, boards, Some(id)) => {
                (TokenCollection::Organization(id), Some(boards.to_vec()))
            }
            (Kind::Service, None, [], None) => (TokenCollection::Services, None),
            _ => return None,
        })
    }

    /// Checks what needs no store, and gives the time of expiry.
    fn check(&self, now: Timestamp, max_life: Option<Duration>) -> Result<Option<Timestamp>> {
        check_name(self.collection.kind(), &self.name)
            .map_err(|error| Field::Name.invalid(error))?;
        if self.addresses.0.len() > MAX_ADDRESSES {
            return Err(Field::Addresses.invalid(format!("a token takes at most {MAX_ADDRESSES}")));
        }
        match (&self.boards, &self.collection) {
            (None, _) => {}
            (Some(boards), TokenCollection::User(_) | TokenCollection::Organization(_))
                if (1..=MAX_CHOSEN_BOARDS).contains(&boards.len()) => {}
            (Some(_), TokenCollection::User(_) | TokenCollection::Organization(_)) => {
                return Err(Field::Boards
                    .invalid(format!("choose 1 to {MAX_CHOSEN_BOARDS} boards, or all of them")));
            }
            (Some(_), _) => {
                return Err(Field::Boards
                    .invalid("only a personal or an enterprise token has chosen boards"));
            }
        }
        let expires_at = match self.expiry {
            Expiry::Usual => Some(now.plus(max_life.unwrap_or(Duration::MAX).min(DAY * 90))),
            Expiry::After(length) => Some(now.plus(length)),
            Expiry::At(time) => Some(time),
            Expiry::Never => None,
        };
        if let Some(most) =
            max_life.filter(|most| expires_at.is_none_or(|end| end > now.plus(*most)))
        {
            return Err(
                Field::Expiry.invalid(format!("a token may last for {} at most", Span(most)))
            );
        }
        match expires_at {
            Some(time) if time <= now => Err(Field::Expiry.invalid("it must be in the future")),
            _ => Ok(expires_at),
        }
    }
}

impl Manager {
    pub async fn mint(&self, actor: &Actor, mint: Mint) -> Result<Minted> {
        let mut transaction = self.store.write().await?;
        let seed = mint.seed.clone();
        let token = self.draft(&mut transaction, actor, mint).await?;
        let minted = self.with_secret(token, seed.as_ref());
        self.insert_minted(&mut transaction, [&minted]).await?;
        let Token { created_by, created_at, .. } = &minted.token;
        let event = AuditEvent::new(Action::Created, &minted.token, created_by, *created_at);
        transaction.record(&[event]).await?;
        transaction.commit().await?;
        Ok(minted)
    }

    /// The token that `actor` may have for `mint`, as yet without a secret.
    pub async fn draft(
        &self,
        transaction: &mut Transaction,
        actor: &Actor,
        mint: Mint,
    ) -> Result<Token> {
        let actor = self.refresh(transaction, actor).await?;
        let authority =
            self.authority(transaction, &actor, &mint.collection, Operation::Mint).await?;
        let now = Timestamp::now();
        let expires_at = mint.check(now, self.max_life_for(&actor))?;
        // It holds what a board token may, and needs no cap: its user's roles apply at each use.
        let (authority, kind) = match (mint.collection.kind(), &mint.boards) {
            (Kind::Personal, Some(_)) => (Authority::Operator, Kind::Board),
            (kind, _) => (authority, kind),
        };
        let field = match (&mint.scopes, kind) {
            (RequestedScopes::Preset(_), _) | (RequestedScopes::Unstated, Kind::Board) => {
                Field::Preset
            }
            _ => Field::Scopes,
        };
        let scopes = authority
            .grant(&self.config.rules, kind, &mint.scopes)
            .map_err(|error| field.refused(error))?;
        self.add_user_if_new(transaction, &actor).await?;
        use_form_once(transaction, &actor, mint.once, now).await?;
        self.check_cap(transaction, &actor, &mint.collection, now).await?;
        let id = RecordId::generate();
        let mut token = Token {
            owner: self.owner(transaction, &actor, mint.collection, mint.boards).await?,
            name: mint.name,
            hint: String::new(),
            scopes,
            addresses: mint.addresses,
            limit: mint.limit,
            quota: mint.quota,
            budget: id.clone(),
            id,
            parent: actor.delegate().map(|parent| parent.id.clone()),
            successor: None,
            version: 1,
            created_at: now,
            created_by: actor.author(),
            modified: None,
            expires_at,
            revoked_at: None,
            last_used_at: None,
            last_used_from: None,
        };
        if let Some((parent, principal)) = actor.delegate().zip(actor.principal()) {
            restrict_to_parent(&mut token, parent, principal.expires_at)?;
        }
        Ok(token)
    }

    /// The operator is exempt.
    pub(super) fn max_life_for(&self, actor: &Actor) -> Option<Duration> {
        actor.principal().and(self.config.max_life)
    }

    /// `tokens.max_per_owner`. A service token counts toward the person from whom it stems.
    async fn check_cap(
        &self,
        transaction: &mut Transaction,
        actor: &Actor,
        collection: &TokenCollection,
        now: Timestamp,
    ) -> Result<()> {
        let Some((max, principal)) = self.config.max_tokens_per_owner.zip(actor.principal()) else {
            return Ok(());
        };
        let owner = match collection {
            TokenCollection::Services => {
                principal.owner().and_then(|(_, user)| user.parse().ok()).map(TokenCollection::User)
            }
            other => Some(other.clone()),
        };
        match owner {
            Some(owner) if transaction.count_active_tokens(&owner, now).await? >= max.into() => {
                Err(ManageError::Conflict(format!(
                    "One owner may have at most {max} active tokens; revoke one first"
                )))
            }
            _ => Ok(()),
        }
    }

    /// Without a seed, the secret is random.
    pub fn with_secret(&self, token: Token, seed: Option<&Secret>) -> Minted {
        let (prefix, kind) = (&self.config.prefix, token.owner.kind());
        let secret = match seed {
            Some(seed) => self.keyring.mint_from(prefix, kind, seed),
            None => self.keyring.mint(prefix, kind),
        };
        Minted { token: Token { hint: secret.hint(), ..token }, secret }
    }

    pub async fn insert_minted(
        &self,
        transaction: &mut Transaction,
        minted: impl IntoIterator<Item = &Minted>,
    ) -> Result<()> {
        let rows = minted.into_iter().map(|Minted { token, secret }| {
            match token.owner.personal_boards() {
                Some(_) => (token, self.keyring.narrowed_digest(secret.expose())),
                None => (token, self.keyring.digest(secret.expose())),
            }
        });
        Ok(transaction.insert_tokens(&Vec::from_iter(rows), &self.keyring.fingerprint()).await?)
    }

    /// Makes sure that the owner is in the directory.
    async fn owner(
        &self,
        transaction: &mut Transaction,
        actor: &Actor,
        collection: TokenCollection,
        boards: Option<Vec<BoardId>>,
    ) -> Result<Owner> {
        let may_add = |kind: &str, id: &str| match self.config.rules.membership {
            Membership::Upstream => Ok(()),
            Membership::Gateway => Err(ManageError::NotFound(format!(
                "the {kind} {id:?} is not in the directory; add it with `tollgate apply FILE` or PUT /v1/{kind}s/{{id}} on the admin listener"
            ))),
        };
        Ok(match collection {
            TokenCollection::User(id) => {
                let account = match transaction.account(&id).await? {
                    Some(account) if account.deleted => {
                        let id = id.as_str();
                        let message = format!(
                            "the user {id:?} was deleted; add them again with `tollgate apply FILE`"
                        );
                        return Err(ManageError::NotFound(message));
                    }
                    Some(account) => account,
                    None => {
                        may_add("user", id.as_str())?;
                        let user = User::with_defaults(id.clone());
                        transaction.put_users(&[&user]).await?;
                        user.into()
                    }
                };
                let boards = boards.map(std::collections::BTreeSet::from_iter);
                if let Some(boards) = &boards {
                    self.check_boards(transaction, &account, boards).await?;
                }
                Owner::User(id, boards.map(Vec::from_iter))
            }
            TokenCollection::Board(id) => {
                if transaction.board(&id).await?.is_none() {
                    may_add("board", id.as_str())?;
                    transaction.put_boards(&[&Board::implied(id.clone())]).await?;
                }
                Owner::Board(id)
            }
            TokenCollection::Organization(id) => {
                if transaction.organization(&id).await?.is_none() {
                    may_add("organization", id.as_str())?;
                    let organization = Organization::with_defaults(id.clone());
                    transaction.put_organizations(&[&organization]).await?;
                }
                let boards = boards
                    .map(|boards| Vec::from_iter(std::collections::BTreeSet::from_iter(boards)));
                let stored = transaction.boards(&Vec::from_iter(boards.iter().flatten())).await?;
                let belongs = |chosen: &&BoardId| {
                    stored.iter().any(|b| b.id == **chosen && b.organization.as_ref() == Some(&id))
                };
                if let Some(other) = boards.iter().flatten().find(|chosen| !belongs(chosen)) {
                    let message =
                        format!("{:?} is not a board of this organization", other.as_str());
                    return Err(Field::Boards.invalid(message));
                }
                Owner::Organization { id, boards }
            }
            TokenCollection::Services => {
                let parent = actor.principal().map(|parent| &parent.subject);
                let inherited = matches!(parent, Some(Subject::Service(it)) if it.everywhere);
                let everywhere = inherited || matches!(actor, Actor::Operator);
                Owner::Service { user: UserId::for_service(), everywhere }
            }
        })
    }
}

pub(super) fn check_name(kind: Kind, name: &str) -> Result<(), Invalid> {
    check_text("a name", name, if kind == Kind::Service { 255 } else { 80 })?;
    if name.trim().is_empty() { Err(invalid!("a name must not be empty")) } else { Ok(()) }
}

/// What a service token mints is no wider than itself in expiry and addresses.
fn restrict_to_parent(
    child: &mut Token,
    parent: &TokenTerms,
    end: Option<Timestamp>,
) -> Result<()> {
    if child.addresses.is_empty() {
        child.addresses = parent.addresses.clone();
    }
    if !parent.addresses.covers(&child.addresses) {
        let message = "allowedAddresses must lie within this token's own";
        return Err(ManageError::Forbidden(message.into()));
    }
    if let Some(end) = end.filter(|end| child.expires_at.is_none_or(|own| own > *end)) {
        let message = format!("expiry must not be later than this token's own, {end}");
        return Err(ManageError::Forbidden(message));
    }
    Ok(())
}

impl Manager {
    /// A person joins the directory when they first create a credential. If their id is one of the
    /// app's, sync owns them from then on, or it would not see an account that lived between two runs.
    pub(super) async fn add_user_if_new(
        &self,
        transaction: &mut Transaction,
        actor: &Actor,
    ) -> Result<()> {
        let Some(account) = actor.principal().and_then(Principal::person) else { return Ok(()) };
        let id = &account.user.id;
        if !transaction.users(&[id]).await?.is_empty() {
            return Ok(());
        }
        transaction.put_users(&[&account.user]).await?;
        let is_foreign = self
            .config
            .user_prefixes()
            .any(|prefix| !prefix.is_empty() && id.as_str().starts_with(prefix));
        if !is_foreign && self.config.sync.as_ref().is_some_and(|sync| sync.users.is_some()) {
            let mark = Mark { awaited: true, ..Mark::default() };
            transaction.put_marks(RecordKind::User, &[(id.as_str(), mark)].into()).await?;
        }
        Ok(())
    }
}

async fn use_form_once(
    transaction: &mut Transaction,
    actor: &Actor,
    form: Option<Digest>,
    now: Timestamp,
) -> Result<()> {
    let Some((form, user)) = form.zip(actor.principal().and_then(Principal::user_id)) else {
        return Ok(());
    };
    if transaction.ticket(Purpose::Form, form).await?.is_some() {
        let message = "This form has already made its token. The secret is shown only once.";
        return Err(ManageError::Conflict(message.into()));
    }
    // Kept for longer than the console accepts a form.
    Ok(transaction.insert_ticket(Purpose::Form, form, user, now.plus(DAY * 2)).await?)
}
