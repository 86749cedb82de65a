//! What every page shares: who is looking, at whose tokens, and how a refusal looks.

use askama::Template;
use axum::extract::FromRequestParts;
use axum::response::{Html, IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;
use percent_encoding::utf8_percent_encode;

use super::HOME;
use crate::access::{Authority, Denial, Principal};
use crate::api::{Ids, Problem, SEGMENT, Visit};
use crate::directory::Account;
use crate::manage::{Actor, Intent, ManageError, Manager};
use crate::store::Holder;
use crate::time::Timestamp;
use crate::token::{Kind, Scope};

pub type Result<T = Response> = std::result::Result<T, Refusal>;

pub fn render(status: StatusCode, page: &impl Template) -> Response {
    (status, Html(page.render().unwrap_or_default())).into_response()
}

pub fn path_to(collection: &str, id: &str) -> String {
    format!("{HOME}/{collection}/{}", utf8_percent_encode(id, SEGMENT))
}

pub fn date(time: Timestamp) -> String {
    time.to_string().chars().take(10).collect()
}

/// The header of a page.
#[derive(Default)]
pub struct Frame {
    /// Nothing for someone who is signed out.
    pub user: Option<String>,
    pub sections: Vec<Section>,
}

pub struct Section {
    pub name: &'static str,
    pub path: String,
    pub current: bool,
}

/// A person who is signed in.
pub struct Person {
    pub manager: Manager,
    pub actor: Actor,
    pub account: Account,
}

impl<S: Sync> FromRequestParts<S> for Person {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let Visit { manager, actor, .. } = Visit::from_request_parts(parts, state).await?;
        let actor = actor.map_err(|denial| match (denial, &manager.config.server.public_url) {
            (Denial::CrossSite, Some(url)) => {
                Problem::new(StatusCode::FORBIDDEN, format!("This form works only from {url}"))
            }
            (denial, _) => denial.into(),
        })?;
        match actor.principal() {
            Some(Principal::Person { account, .. }) => {
                Ok(Self { account: (**account).clone(), manager, actor })
            }
            _ => Err(ManageError::for_people_only().into()),
        }
    }
}

impl Person {
    pub fn frame(&self, current: Kind) -> Frame {
        let (account, user) = (&self.account, &self.account.user);
        let holds =
            |scope: &&str| Authority::on_account(account).holds(&self.manager.config.rules, scope);
        let sections = [
            (Kind::Personal, "Account", "", true),
            (Kind::Board, "Boards", "/boards", true),
            (
                Kind::Enterprise,
                "Organizations",
                "/organizations",
                !account.organizations.is_empty(),
            ),
            (
                Kind::Service,
                "Service tokens",
                "/service-tokens",
                [Scope::READ_SERVICE_TOKENS, Scope::WRITE_SERVICE_TOKENS].iter().any(holds),
            ),
        ];
        let shown = sections.into_iter().filter(|(.., shown)| *shown);
        Frame {
            user: Some(
                user.name.as_deref().or(user.email.as_deref()).unwrap_or(user.id.as_str()).into(),
            ),
            sections: shown
                .map(|(kind, name, path, _)| Section {
                    name,
                    path: format!("{HOME}{path}"),
                    current: kind == current,
                })
                .collect(),
        }
    }
}

/// A person at one collection of tokens.
pub struct Collection {
    pub person: Person,
    pub holder: Holder,
    pub ids: Ids,
    /// The path of its list.
    pub path: String,
}

/// How a collection's pages are headed.
pub struct Heading {
    pub frame: Frame,
    pub kind: Kind,
    /// Whose tokens they are.
    pub owner: String,
    pub path: String,
}

impl<S: Send + Sync> FromRequestParts<S> for Collection {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let (person, ids) = (
            Person::from_request_parts(parts, state).await?,
            Ids::from_request_parts(parts, state).await?,
        );
        let holder =
            match (ids.maybe("boardId")?, ids.maybe("organizationId")?, parts.extensions.get()) {
                (Some(id), ..) => Holder::Board(id),
                (_, Some(id), _) => Holder::Organization(id),
                (.., Some(Kind::Service)) => Holder::Services,
                _ => Holder::User(person.account.user.id.clone()),
            };
        let path = match &holder {
            Holder::User(_) => HOME.into(),
            Holder::Board(id) => path_to("boards", id.as_str()),
            Holder::Organization(id) => path_to("organizations", id.as_str()),
            Holder::Services => format!("{HOME}/service-tokens"),
        };
        Ok(Self { person, holder, ids, path })
    }
}

impl Collection {
    /// Only after the person is known to be allowed here: it gives away the owner's name.
    pub async fn heading(&self) -> Result<Heading> {
        let store = &self.person.manager.store;
        let owner = match &self.holder {
            Holder::User(_) | Holder::Services => "Account".into(),
            Holder::Board(id) => store
                .read()
                .await?
                .board(id)
                .await?
                .and_then(|board| board.name)
                .unwrap_or(id.to_string()),
            Holder::Organization(id) => store
                .read()
                .await?
                .organization(id)
                .await?
                .and_then(|found| found.name)
                .unwrap_or(id.to_string()),
        };
        Ok(Heading {
            frame: self.person.frame(self.holder.kind()),
            kind: self.holder.kind(),
            owner,
            path: self.path.clone(),
        })
    }

    pub async fn authority(
        &self,
        intent: Intent,
    ) -> std::result::Result<Authority<'_>, ManageError> {
        let Person { manager, actor, .. } = &self.person;
        manager.authority(&mut manager.store.read().await?, actor, &self.holder, intent).await
    }

    pub async fn may(&self, intent: Intent) -> Result<bool> {
        match self.authority(intent).await {
            Err(ManageError::Denied(_)) => Ok(false),
            other => Ok(other.map(|_| true)?),
        }
    }
}

impl Heading {
    pub fn title(&self) -> &'static str {
        match self.kind {
            Kind::Personal => "API access",
            Kind::Board => "Access tokens",
            Kind::Enterprise => "Tokens",
            Kind::Service => "Service tokens",
        }
    }

    pub fn is_organization(&self) -> bool {
        self.kind == Kind::Enterprise
    }
}

/// A problem, shown as a page.
pub struct Refusal {
    problem: Problem,
    /// Where to go from here.
    back: String,
}

impl<P: Into<Problem>> From<P> for Refusal {
    fn from(problem: P) -> Self {
        Self { problem: problem.into(), back: HOME.into() }
    }
}

impl Refusal {
    pub fn back_to(self, path: &str) -> Self {
        Self { back: path.into(), ..self }
    }
}

#[derive(Template)]
#[template(path = "refusal.html")]
struct RefusalPage<'a> {
    frame: Frame,
    signed_out: bool,
    title: &'a str,
    message: Option<&'a str>,
    back: &'a str,
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self { problem, back } = self;
        let title = match problem.status.as_u16() {
            401 => "You are signed out",
            403 => "You cannot do this",
            404 => "Nothing is here",
            409 => "Nothing was changed",
            _ => "That did not work",
        };
        // What the API says of a missing token means nothing to someone in a browser.
        let message = Some(&*problem.message)
            .filter(|_| !matches!(problem.code, "UNAUTHENTICATED" | "INVALID_API_TOKEN"));
        let page = RefusalPage {
            frame: Frame::default(),
            signed_out: problem.status == StatusCode::UNAUTHORIZED,
            title,
            message,
            back: &back,
        };
        let mut response = render(problem.status, &page);
        response
            .headers_mut()
            .extend(problem.retry_after.map(|seconds| (http::header::RETRY_AFTER, seconds.into())));
        response.headers_mut().extend(
            problem.challenge.clone().map(|challenge| (http::header::WWW_AUTHENTICATE, challenge)),
        );
        response
    }
}

/// A form as a browser sends it. A name may repeat.
pub struct Fields(Vec<(String, String)>);

impl Fields {
    pub fn of(body: &[u8]) -> Self {
        Self(form_urlencoded::parse(body).into_owned().collect())
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(found, _)| found == name).map(|(_, value)| value.as_str())
    }

    pub fn get(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }

    pub fn has(&self, name: &str, value: &str) -> bool {
        self.all(name).any(|found| found == value)
    }
}
