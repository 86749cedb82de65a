//! Whose tokens a page is about.

use axum::extract::FromRequestParts;
use http::request::Parts;
use percent_encoding::utf8_percent_encode;

use super::names::{BoardNames, Label};
use super::page::{Frame, HOME, path_to};
use super::person::{Person, Tab};
use super::refusal::{ErrorPage, Result};
use crate::directory::RecordId;
use crate::endpoints::api::Ids;
use crate::manage::{self, ManageError, Operation};
use crate::policy::Authority;
use crate::store::TokenCollection;
use crate::string_types::URL_RESERVED;
use crate::token::Kind;

/// A person at one collection of tokens.
pub struct Collection {
    pub person: Person,
    pub collection: TokenCollection,
    pub ids: Ids,
    /// The path of its list.
    pub path: String,
}

/// How a collection's pages are headed.
pub struct Heading {
    pub frame: Frame,
    pub kind: Kind,
    /// Whose tokens they are.
    pub owner: Label,
    pub path: String,
}

impl<S: Send + Sync> FromRequestParts<S> for Collection {
    type Rejection = ErrorPage;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let person = Person::from_request_parts(parts, state).await?;
        let ids = Ids::from_request_parts(parts, state).await?;
        let (board, organization) = (ids.maybe("boardId")?, ids.maybe("organizationId")?);
        let collection = match (board, organization, parts.extensions.get()) {
            (Some(id), ..) => TokenCollection::Board(id),
            (_, Some(id), _) => TokenCollection::Organization(id),
            (.., Some(Kind::Service)) => TokenCollection::Services,
            _ => TokenCollection::User(person.account.user.id.clone()),
        };
        let path = match &collection {
            TokenCollection::User(_) => HOME.into(),
            TokenCollection::Board(id) => path_to("boards", id.as_str()),
            TokenCollection::Organization(id) => path_to("organizations", id.as_str()),
            TokenCollection::Services => format!("{HOME}/service-tokens"),
        };
        Ok(Self { person, collection, ids, path })
    }
}

impl Collection {
    /// The path of one token's page.
    pub fn path_of(&self, id: &RecordId) -> String {
        format!("{}/tokens/{}", self.path, utf8_percent_encode(id.as_str(), URL_RESERVED))
    }

    /// Only after the person is known to be allowed here: it gives away the owner's name.
    pub async fn heading(&self) -> Result<Heading> {
        let mut heading = self.unnamed_heading();
        match &self.collection {
            TokenCollection::User(_) | TokenCollection::Services => {}
            TokenCollection::Board(id) => {
                let label = BoardNames::load(&self.person, vec![id]).await?.0.pop();
                heading.owner = label.unwrap_or(heading.owner);
            }
            TokenCollection::Organization(id) => {
                let found = self.person.manager.store.read().await?.organization(id).await?;
                heading.owner = Label::new(id.as_str(), found.and_then(|found| found.name));
            }
        }
        Ok(heading)
    }

    /// The owner's id stands in for its name.
    pub fn unnamed_heading(&self) -> Heading {
        let owner = match &self.collection {
            TokenCollection::User(_) | TokenCollection::Services => "Account",
            TokenCollection::Board(id) => id.as_str(),
            TokenCollection::Organization(id) => id.as_str(),
        };
        let kind = self.collection.kind();
        Heading {
            frame: self.person.frame(Some(Tab::Tokens(kind))),
            kind,
            owner: Label::new(owner, None),
            path: self.path.clone(),
        }
    }

    pub async fn authority(&self, operation: Operation) -> manage::Result<Authority<'_>> {
        let Person { manager, actor, .. } = &self.person;
        manager
            .authority(&mut manager.store.read().await?, actor, &self.collection, operation)
            .await
    }

    pub async fn may(&self, operation: Operation) -> Result<bool> {
        match self.authority(operation).await {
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
