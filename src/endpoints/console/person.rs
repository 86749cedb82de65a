//! Who is looking at a page.

use axum::extract::FromRequestParts;
use http::StatusCode;
use http::request::Parts;

use super::page::{Frame, HOME, Section};
use super::refusal::{ErrorPage, Result};
use crate::config::Config;
use crate::directory::Account;
use crate::endpoints::{ApiContext, Problem};
use crate::manage::{Actor, ManageError, Manager};
use crate::policy::{Authority, Denial, Principal, Proof};
use crate::token::{Kind, Scope};

/// A section of the console.
#[derive(Clone, Copy, PartialEq)]
pub enum Tab {
    Tokens(Kind),
    Grants,
}

/// A person who is signed in.
pub struct Person {
    pub manager: Manager,
    pub actor: Actor,
    pub account: Account,
}

impl<S: Sync> FromRequestParts<S> for Person {
    type Rejection = ErrorPage;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let ApiContext { manager, actor, authenticator, .. } =
            ApiContext::from_request_parts(parts, state).await?;
        let actor = actor.map_err(|denial| match denial {
            Denial::CrossSite => from_elsewhere(&manager.config),
            denial => denial.into(),
        })?;
        let account = actor.principal().and_then(Principal::person);
        let account = account.ok_or_else(ManageError::for_people_only)?.clone();
        if is_signed_in_by_app(&actor) {
            // A visit that the audit log cannot record does not begin.
            manager.store.check_writable()?;
            let sessions = authenticator.app_sessions();
            if !sessions.is_visiting(&account.user.id) {
                manager.record_app_sign_in(&account.user).await?;
                sessions.begin_visit(account.user.id.clone());
            }
        }
        Ok(Self { account, manager, actor })
    }
}

fn is_signed_in_by_app(actor: &Actor) -> bool {
    actor.principal().is_some_and(|principal| matches!(principal.proof, Proof::AppSignIn))
}

/// The refusal of a form that another origin sent.
pub fn from_elsewhere(config: &Config) -> Problem {
    let home = config.link("").unwrap_or("server.public_url".into());
    Problem::new(StatusCode::FORBIDDEN, format!("This form works only from {home}"))
}

impl Person {
    pub fn frame(&self, current: Option<Tab>) -> Frame {
        let frame = |principal| frame_for(&self.manager.config, principal, current);
        self.actor.principal().map(frame).unwrap_or_default()
    }
}

/// Anyone but a person gets the frame of someone who is signed out.
pub fn frame_for(config: &Config, principal: &Principal, current: Option<Tab>) -> Frame {
    let Some(account) = principal.person() else { return Frame::default() };
    let holds = |scope: &&str| Authority::on_account(account).holds(&config.rules, scope);
    let has_services = [Scope::READ_SERVICE_TOKENS, Scope::WRITE_SERVICE_TOKENS].iter().any(holds);
    let has_organizations = !account.organizations.is_empty();
    let sections = [
        (Tab::Tokens(Kind::Personal), "Account", "", true),
        (Tab::Tokens(Kind::Board), "Boards", "/boards", true),
        (Tab::Tokens(Kind::Enterprise), "Organizations", "/organizations", has_organizations),
        (Tab::Tokens(Kind::Service), "Service tokens", "/service-tokens", has_services),
        (Tab::Grants, "Connected apps", "/grants", config.oauth.is_some()),
    ];
    let shown = sections.into_iter().filter(|(.., shown)| *shown).map(|(tab, name, path, _)| {
        Section { name, path: format!("{HOME}{path}"), current: Some(tab) == current }
    });
    Frame {
        can_sign_out: !matches!(principal.proof, Proof::AppSignIn),
        user: Some(account.user.display_name().into()),
        user_id: account.user.id.to_string(),
        sections: shown.collect(),
    }
}
