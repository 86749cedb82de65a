//! The page on which a person allows an OAuth client to act for them.

use askama::Template;
use axum::body::Bytes;
use axum::extract::RawQuery;
use http::header::CONTENT_SECURITY_POLICY;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::authorization::{Asked, Callback};
use super::detour;
use super::form::Form;
use super::page::{Frame, render};
use super::person::Person;
use super::picker::Picker;
use super::refusal::Result;
use crate::endpoints::fields::Fields;
use crate::endpoints::oauth::AUTHORIZE_PATH;
use crate::endpoints::problem::{Problem, sentence};
use crate::gate::is_own_origin;
use crate::manage::{Consent, ManageError};
use crate::oauth::ErrorCode;
use crate::policy::{Denial, Recipient, Rules};
use crate::time::Span;
use crate::token::{ClientSource, Grant, Kind, Scopes};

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
    rules: &'a Rules,
    /// Those asked for that a grant can hold.
    scopes: Scopes,
    reads: Scopes,
    picker: Option<Picker>,
    life: String,
    fields: &'a Fields,
    /// The grant that `fields` are filled in from: this client's last, or that of another of its name.
    last: Option<&'a Grant>,
    mistake: Option<String>,
    other_account: String,
}

impl ConsentPage<'_> {
    fn offers_read_only(&self) -> bool {
        !self.reads.is_empty() && self.reads != self.scopes
    }
}

/// What a consent page is about.
struct Request {
    path: String,
    callback: Callback,
    asked: Asked,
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
    decide(&person, query, Some(&body)).await
}

async fn decide(person: &Person, query: Option<String>, body: Option<&Bytes>) -> Result {
    let (manager, query) = (&person.manager, query.unwrap_or_default());
    let (path, query) = (format!("{AUTHORIZE_PATH}?{query}"), Fields::of(query.as_bytes()));
    let oauth = manager.config.oauth.as_ref().ok_or(Denial::NoRoute)?;
    let callback = Callback::check(manager, oauth, &query).await?;
    let asked = match Asked::check(manager, &query) {
        Ok(asked) => asked,
        Err(error) if callback.is_trusted() => return Ok(callback.with_error(&error)),
        Err(error) => return Err(error.into()),
    };
    let request = Request { path, callback, asked };
    let Request { path, callback, asked } = &request;
    let Some(body) = body else { return first_page(person, &request).await };
    let form = Form::read(person, path, body)?.fields;
    if Picker::is_search(&form) {
        return page(person, &request, &form, None, None).await;
    }
    if !form.has("decision", "approve") {
        return Ok(
            callback.with_error(&ErrorCode::AccessDenied.because("the person did not approve"))
        );
    }
    let mistake = match read(&manager.config.rules, callback, asked, &form) {
        Ok(consent) => match manager.consent(oauth, &person.actor, consent).await {
            Ok(code) => return Ok(callback.with_code(code.expose())),
            Err(ManageError::Invalid { message, .. }) => message,
            Err(error) => return Err(error.into()),
        },
        Err(mistake) => mistake,
    };
    page(person, &request, &form, None, Some(sentence(&mistake).into())).await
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
    Ok(Consent {
        client: callback.client.clone(),
        redirect_uri: callback.redirect_uri.clone(),
        code_challenge: asked.code_challenge.clone(),
        resource: asked.resource.clone(),
        scopes,
        boards: Picker::read(form).map_err(|error| error.0)?,
    })
}

fn only_reads(rules: &Rules, scopes: &Scopes) -> Scopes {
    scopes.filter(|scope| rules.presets.get("read_only").is_some_and(|reads| reads.contains(scope)))
}

/// It starts from the person's last choice, so that approving again never widens a grant unseen.
async fn first_page(person: &Person, request: &Request) -> Result {
    let (user, client) = (&person.account.user.id, &request.callback.client);
    let earlier =
        person.manager.store.read().await?.grants_to(user, &client.id, &client.name).await?;
    let fields = filled_in(&person.manager.config.rules, &request.asked, &earlier);
    page(person, request, &fields, earlier.first(), None).await
}

fn filled_in(rules: &Rules, asked: &Asked, earlier: &[Grant]) -> Fields {
    let scopes = earlier.first().map_or(&asked.scopes, |it| &it.scopes);
    // A grant that can do nothing on a board says nothing of which boards the person wants.
    let on_boards = |grant: &&Grant| grant.scopes.iter().any(|it| rules.board_scopes.contains(it));
    let boards = earlier.iter().find(on_boards).and_then(Grant::chosen_boards);
    let form = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(scopes.iter().map(|scope| ("scope", scope)))
        .append_pair("reach", if boards.is_some() { "chosen" } else { "all" })
        .extend_pairs(boards.into_iter().flatten().map(|board| ("board", board.as_str())))
        .finish();
    Fields::of(form.as_bytes())
}

async fn page(
    person: &Person,
    Request { path, callback, asked }: &Request,
    fields: &Fields,
    last: Option<&Grant>,
    mistake: Option<String>,
) -> Result {
    let (config, rules) = (&person.manager.config, &person.manager.config.rules);
    let scopes = asked.scopes.filter(|scope| rules.kind_may_hold(Kind::Personal, scope));
    let has_board_scopes = scopes.iter().any(|scope| rules.board_scopes.contains(scope));
    let picker = if has_board_scopes { Picker::load(person, None, fields).await? } else { None };
    let status = if mistake.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK };
    let page = ConsentPage {
        frame: Frame { sections: Vec::new(), can_sign_out: false, ..person.frame(None) },
        recipient: Recipient::of(&callback.redirect_uri),
        reads: only_reads(rules, &scopes),
        life: config
            .oauth
            .as_ref()
            .map(|oauth| Span(oauth.grant_life).in_words())
            .unwrap_or_default(),
        other_account: detour::sign_out(path),
        callback,
        asked,
        rules,
        scopes,
        picker,
        fields,
        last,
        mistake,
    };
    let mut response = render(status, &page);
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    Ok(response)
}
