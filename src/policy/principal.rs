//! Who is calling, however they proved it, with every record that a decision about them needs.

use std::sync::Arc;

use super::{Delegation, TrustStamp};
use crate::directory::{
    Account, Board, BoardId, OrganizationId, Plan, RecordId, RecordKind, UserId,
};
use crate::limit::{Limit, Quotas};
use crate::time::Timestamp;
use crate::token::{Addresses, EmbedSession, Kind, Scopes, Token};

#[derive(Debug, Clone)]
pub struct Principal {
    pub subject: Subject,
    pub reach: Reach,
    pub scopes: ScopeLimit,
    pub expires_at: Option<Timestamp>,
    pub proof: Proof,
}

/// Who acts.
#[derive(Debug, Clone)]
pub enum Subject {
    User(Box<Account>),
    Board {
        id: BoardId,
        plan: Plan,
    },
    Organization {
        id: OrganizationId,
        plan: Plan,
    },
    Service(Box<Service>),
    /// A job that a trust entry lets act everywhere.
    Workload,
    Viewer(Box<Viewer>),
}

/// A user of its own, outside the directory.
#[derive(Debug, Clone)]
pub struct Service {
    pub user: UserId,
    pub name: String,
    pub everywhere: bool,
    /// The person from whom it stems, and toward whose plan it counts.
    pub maker: Option<UserId>,
    /// The budget of the first token that it descends from, whose quota it spends.
    pub origin: RecordId,
    pub plan: Plan,
}

/// Someone who sees one embedded board, on the word of another principal.
#[derive(Debug, Clone)]
pub struct Viewer {
    pub board: Board,
    pub creator: Principal,
}

/// Which of the subject's boards.
#[derive(Debug, Clone)]
pub enum Reach {
    All,
    Boards(Box<[BoardId]>),
}

/// The most that it may do.
#[derive(Debug, Clone)]
pub enum ScopeLimit {
    Listed(Scopes),
    /// Whatever the user's roles hold.
    Roles,
    /// The present `embed.scopes`.
    Embed,
}

/// What was shown.
#[derive(Debug, Clone)]
pub enum Proof {
    /// One of ours, or an imported key.
    Token(TokenTerms),
    Grant(Box<Delegation>),
    Workload(Box<Delegation>, Box<TrustStamp>),
    Jwt,
    SignInLink(RecordId),
    OidcSignIn(RecordId),
    AppSignIn,
    Embed(Box<EmbedSession>),
}

#[derive(Debug, Clone)]
pub struct TokenTerms {
    pub id: RecordId,
    pub name: Box<str>,
    /// Shared with its rotations.
    pub budget: RecordId,
    pub addresses: Addresses,
    pub limit: Option<Limit>,
    pub quota: Option<Quotas>,
    pub is_revoked: bool,
    /// When it was loaded; or its creation, if it had not been used.
    pub last_used_at: Timestamp,
}

impl From<Option<&[BoardId]>> for Reach {
    fn from(chosen: Option<&[BoardId]>) -> Self {
        chosen.map_or(Self::All, |boards| Self::Boards(boards.into()))
    }
}

pub fn trust_budget_key(entry: &str) -> Arc<str> {
    format!("trust:{entry}").into()
}

pub fn owner_budget_key(kind: RecordKind, id: &str) -> Arc<str> {
    format!("owner:{kind}:{id}").into()
}

impl Principal {
    pub fn of_token(token: Token, subject: Subject) -> Self {
        let Token { id, name, budget, addresses, limit, quota, scopes, expires_at, .. } = token;
        let last_used_at = token.last_used_at.unwrap_or(token.created_at);
        let (name, is_revoked) = (name.into(), token.revoked_at.is_some());
        Self {
            subject,
            reach: token.owner.chosen_boards().into(),
            scopes: ScopeLimit::Listed(scopes),
            expires_at,
            proof: Proof::Token(TokenTerms {
                id,
                name,
                budget,
                addresses,
                limit,
                quota,
                is_revoked,
                last_used_at,
            }),
        }
    }

    /// A user with all of their own rights.
    pub fn in_person(account: Account, expires_at: Option<Timestamp>, proof: Proof) -> Self {
        let subject = Subject::User(account.into());
        Self { subject, reach: Reach::All, scopes: ScopeLimit::Roles, expires_at, proof }
    }

    pub fn auth_type(&self) -> &'static str {
        match (&self.proof, &self.subject) {
            (Proof::Token(_), Subject::User(_)) => "api_token",
            (Proof::Token(_), Subject::Board { .. }) => "board_token",
            (Proof::Token(_), Subject::Organization { .. }) => "enterprise_token",
            (Proof::Token(_), _) => "service_token",
            (Proof::Grant(_), _) => "oauth",
            (Proof::Workload(..), _) => "workload",
            (Proof::Jwt | Proof::SignInLink(_), _) => "jwt",
            (Proof::OidcSignIn(_) | Proof::AppSignIn, _) => "session",
            (Proof::Embed(_), _) => "embed",
        }
    }

    pub fn account(&self) -> Option<&Account> {
        if let Subject::User(account) = &self.subject { Some(account) } else { None }
    }

    /// The account of someone who is here themselves, and not through a program.
    pub fn person(&self) -> Option<&Account> {
        use Proof::{AppSignIn, Jwt, OidcSignIn, SignInLink};
        let is_present = matches!(self.proof, Jwt | SignInLink(_) | OidcSignIn(_) | AppSignIn);
        self.account().filter(|_| is_present)
    }

    /// The directory's user or a service's own, but never an embed session's viewer.
    pub fn user_id(&self) -> Option<&UserId> {
        match &self.subject {
            Subject::User(account) => Some(&account.user.id),
            Subject::Service(service) => Some(&service.user),
            _ => None,
        }
    }

    pub fn email(&self) -> Option<&str> {
        self.account()?.user.email.as_deref()
    }

    pub fn chosen_boards(&self) -> Option<&[BoardId]> {
        if let Reach::Boards(boards) = &self.reach { Some(boards) } else { None }
    }

    /// Its board, if it has exactly one.
    pub fn only_board(&self) -> Option<&BoardId> {
        match (&self.subject, self.chosen_boards()) {
            (Subject::Board { id, .. }, _) | (_, Some([id])) => Some(id),
            (Subject::Viewer(viewer), _) => Some(&viewer.board.id),
            _ => None,
        }
    }

    /// Whether only the gateway keeps it to some boards, and the app knows no user to do that by.
    pub fn is_limited_to_boards(&self) -> bool {
        matches!(self.class(), Kind::Board | Kind::Enterprise)
    }

    pub fn listed_scopes(&self) -> Option<&Scopes> {
        if let ScopeLimit::Listed(scopes) = &self.scopes { Some(scopes) } else { None }
    }

    /// Whether it works on board routes only, and on no board but its own.
    pub(super) fn is_pinned(&self) -> bool {
        self.class() == Kind::Board
    }

    /// The kind of token whose rules about scopes hold for it.
    pub(super) fn class(&self) -> Kind {
        match (&self.subject, &self.reach) {
            (Subject::User(_), Reach::All) => Kind::Personal,
            (Subject::User(_) | Subject::Board { .. } | Subject::Viewer(_), _) => Kind::Board,
            (Subject::Organization { .. }, _) => Kind::Enterprise,
            (Subject::Service(_) | Subject::Workload, _) => Kind::Service,
        }
    }

    /// The key of its rate limit, which a person's JWTs and sign-ins share.
    pub fn budget_key(&self) -> Arc<str> {
        match &self.proof {
            Proof::Token(token) => token.budget.clone().into(),
            Proof::Grant(grant) => grant.id.clone().into(),
            Proof::Embed(session) => session.id.clone().into(),
            // A record's id has no colon, so these cannot collide with one.
            Proof::Workload(grant, _) => trust_budget_key(&grant.client_id),
            _ => format!("user:{}", self.user_id().map_or("", UserId::as_str)).into(),
        }
    }

    /// The user, board or organization toward whose budget it counts.
    pub fn owner(&self) -> Option<(RecordKind, &str)> {
        match &self.subject {
            Subject::User(account) => Some((RecordKind::User, account.user.id.as_str())),
            Subject::Board { id, .. } => Some((RecordKind::Board, id.as_str())),
            Subject::Organization { id, .. } => Some((RecordKind::Organization, id.as_str())),
            Subject::Service(service) => Some((RecordKind::User, service.maker.as_ref()?.as_str())),
            Subject::Workload => None,
            Subject::Viewer(viewer) => viewer.creator.owner(),
        }
    }

    /// The rate limit that the directory gives to [`Self::owner`].
    pub fn owner_limit(&self) -> Option<&Limit> {
        match &self.subject {
            Subject::User(account) => account.user.rate_limit.as_ref(),
            Subject::Board { plan, .. } | Subject::Organization { plan, .. } => {
                plan.rate_limit.as_ref()
            }
            Subject::Service(service) => service.plan.rate_limit.as_ref(),
            Subject::Workload => None,
            Subject::Viewer(viewer) => viewer.creator.owner_limit(),
        }
    }

    /// The quota that the directory gives to [`Self::owner`].
    pub fn owner_quota(&self) -> Option<&Quotas> {
        match &self.spender().subject {
            Subject::User(account) => account.user.quota.as_ref(),
            Subject::Board { plan, .. } | Subject::Organization { plan, .. } => plan.quota.as_ref(),
            Subject::Service(service) => service.plan.quota.as_ref(),
            Subject::Workload | Subject::Viewer(_) => None,
        }
    }

    /// Whose quotas it spends: an embed session spends its creator's.
    pub fn spender(&self) -> &Self {
        if let Subject::Viewer(viewer) = &self.subject { &viewer.creator } else { self }
    }

    /// The key of its own quota's count.
    pub fn quota_key(&self) -> Arc<str> {
        match &self.spender().subject {
            Subject::Service(service) => service.origin.clone().into(),
            _ => self.spender().budget_key(),
        }
    }

    /// A viewer does not outlast the creator of their session.
    pub fn ends_at(&self) -> Timestamp {
        let own = self.expires_at.unwrap_or(Timestamp::MAX);
        if let Subject::Viewer(it) = &self.subject { own.min(it.creator.ends_at()) } else { own }
    }
}

impl Proof {
    pub fn token(&self) -> Option<&TokenTerms> {
        if let Self::Token(token) = self { Some(token) } else { None }
    }

    pub fn delegation(&self) -> Option<&Delegation> {
        if let Self::Grant(grant) | Self::Workload(grant, _) = self { Some(grant) } else { None }
    }

    pub fn embed_session(&self) -> Option<&EmbedSession> {
        if let Self::Embed(session) = self { Some(session) } else { None }
    }

    /// The id of a sign-in that the store keeps.
    pub fn sign_in(&self) -> Option<&RecordId> {
        if let Self::SignInLink(id) | Self::OidcSignIn(id) = self { Some(id) } else { None }
    }

    /// What the app and the log know as the token's id.
    pub fn id(&self) -> Option<&RecordId> {
        match self {
            Self::Token(token) => Some(&token.id),
            Self::Grant(grant) | Self::Workload(grant, _) => Some(&grant.id),
            Self::Embed(session) => Some(&session.id),
            _ => None,
        }
    }

    pub(super) fn is_revoked(&self) -> bool {
        match self {
            Self::Token(token) => token.is_revoked,
            Self::Grant(grant) | Self::Workload(grant, _) => grant.is_revoked,
            Self::Embed(session) => session.revoked_at.is_some(),
            _ => false,
        }
    }
}
