//! The page on which a person allows an OAuth client to act for them.

use std::collections::BTreeSet;

use askama::Template;
use axum::body::Bytes;
use axum::extract::RawQuery;
use axum::response::Response;
use http::header::CONTENT_SECURITY_POLICY;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::MAX_BOARDS_OFFERED;
use super::authorization::{Asked, Callback};
use super::page::{Frame, render};
use super::person::Person;
use super::refusal::Result;
use crate::directory::{Board, BoardId};
use crate::endpoints::fields::Fields;
use crate::endpoints::problem::{Problem, sentence};
use crate::gate::is_own_origin;
use crate::manage::{Consent, ManageError};
use crate::oauth::ErrorCode;
use crate::policy::{Denial, Membership, Recipient, Rules};
use crate::time::Span;
use crate::token::{ClientSource, Scopes};

/// It has no `form-action`. Chrome applies that to every redirect after the form, and a client's
/// callback may go on anywhere.
const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";

#[derive(Template)]
#[template(path = "consent.html")]
struct ConsentPage<'a> {
    frame: Frame,
    callback: &'a Callback,
    asked: &'a Asked,
    recipient: Recipient,
    boards: Vec<Board>,
    /// Whether the directory may lack some of the person's boards.
    takes_typed_boards: bool,
    offers_read_only: bool,
    life: String,
    /// The form as it was sent, if that had a mistake.
    sent: Option<(&'a Fields, String)>,
}

impl ConsentPage<'_> {
    fn is_ticked(&self, name: &str, value: &str) -> bool {
        self.sent.as_ref().map_or(name == "scope", |(fields, _)| fields.has(name, value))
    }
}

pub async fn offer(person: Person, RawQuery(query): RawQuery) -> Result {
    decide(&person, query, None).await
}

pub async fn accept(
    person: Person,
    headers: HeaderMap,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Result {
    // An origin that `[cors]` names may call the API, but it may not consent for anyone.
    if !is_own_origin(&person.manager.config, &headers) {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "Consent can be given only on this gateway's own page",
        )
        .into());
    }
    decide(&person, query, Some(Fields::of(&body))).await
}

async fn decide(person: &Person, query: Option<String>, form: Option<Fields>) -> Result {
    let (manager, query) = (&person.manager, Fields::of(query.unwrap_or_default().as_bytes()));
    let oauth = manager.config.oauth.as_ref().ok_or(Denial::NoRoute)?;
    let callback = Callback::check(manager, oauth, &query).await?;
    let asked = match Asked::check(manager, &query) {
        Ok(asked) => asked,
        Err(error) if callback.is_trusted() => return Ok(callback.with_error(&error)),
        Err(error) => return Err(error.into()),
    };
    let Some(form) = form else { return page(person, &callback, &asked, None).await };
    if !form.has("decision", "approve") {
        return Ok(
            callback.with_error(&ErrorCode::AccessDenied.because("the person did not approve"))
        );
    }
    let mistake = match read(&manager.config.rules, &callback, &asked, &form) {
        Ok(consent) => match manager.consent(oauth, &person.actor, consent).await {
            Ok(code) => return Ok(callback.with_code(code.expose())),
            Err(ManageError::Invalid { message, .. }) => message,
            Err(error) => return Err(error.into()),
        },
        Err(mistake) => mistake,
    };
    page(person, &callback, &asked, Some((&form, sentence(&mistake).into()))).await
}

fn read(
    rules: &Rules,
    callback: &Callback,
    asked: &Asked,
    form: &Fields,
) -> std::result::Result<Consent, String> {
    let ticked = asked.scopes.filter(|scope| form.has("scope", scope));
    let scopes = if form.has("read_only", "on") { only_reads(rules, &ticked) } else { ticked };
    if scopes.is_empty() && !asked.scopes.is_empty() {
        return Err("tick at least one thing that it may do".into());
    }
    let named = form
        .all("board")
        .chain(form.get("typed_boards").lines().map(str::trim).filter(|id| !id.is_empty()));
    let boards = named
        .map(str::parse)
        .collect::<std::result::Result<BTreeSet<BoardId>, _>>()
        .map_err(|error| error.0)?;
    Ok(Consent {
        client: callback.client.clone(),
        redirect_uri: callback.redirect_uri.clone(),
        code_challenge: asked.code_challenge.clone(),
        resource: asked.resource.clone(),
        scopes,
        boards: Some(boards).filter(|boards| !boards.is_empty()),
    })
}

fn only_reads(rules: &Rules, scopes: &Scopes) -> Scopes {
    scopes.filter(|scope| rules.presets.get("read_only").is_some_and(|reads| reads.contains(scope)))
}

async fn page(
    person: &Person,
    callback: &Callback,
    asked: &Asked,
    sent: Option<(&Fields, String)>,
) -> Result<Response> {
    let config = &person.manager.config;
    let has_board_scopes =
        asked.scopes.iter().any(|scope| config.rules.board_scopes.contains(scope));
    let mut boards = person
        .manager
        .store
        .read()
        .await?
        .boards_of(&person.account.user.id, MAX_BOARDS_OFFERED)
        .await?;
    boards.retain(|_| has_board_scopes);
    let (reads, status) = (
        only_reads(&config.rules, &asked.scopes),
        if sent.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK },
    );
    let page = ConsentPage {
        frame: Frame { sections: Vec::new(), ..person.frame(None) },
        recipient: Recipient::of(&callback.redirect_uri),
        takes_typed_boards: has_board_scopes
            && (config.rules.membership == Membership::Upstream
                || boards.len() as i64 == MAX_BOARDS_OFFERED),
        offers_read_only: !reads.is_empty() && reads != asked.scopes,
        life: config
            .oauth
            .as_ref()
            .map(|oauth| Span(oauth.grant_life).in_words())
            .unwrap_or_default(),
        callback,
        asked,
        boards,
        sent,
    };
    let mut response = render(status, &page);
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    Ok(response)
}
