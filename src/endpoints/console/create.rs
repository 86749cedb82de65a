//! The form for a new token.

use std::collections::BTreeMap;

use askama::Template;
use axum::body::Bytes;
use http::StatusCode;

use super::changes::show_secret;
use super::collection::{Collection, Heading};
use super::fields::Fields;
use super::page::{Frame, render};
use super::refusal::{ErrorPage, Result};
use crate::directory::Board;
use crate::endpoints::problem::{Problem, sentence};
use crate::manage::{Expiry, Field, ManageError, Mint, Operation};
use crate::policy::{Authority, RequestedScopes, Rules};
use crate::store::TokenCollection;
use crate::time::{DAY, Timestamp};
use crate::token::{Kind, Secret};

/// The value of `access` that stands for the scopes ticked. No preset's name is empty.
const TICKED: &str = "";
const MAX_BOARDS_OFFERED: i64 = 500;

#[derive(Template)]
#[template(path = "create.html")]
struct FormPage<'a> {
    heading: &'a Heading,
    frame: &'a Frame,
    fields: &'a Fields,
    once: String,
    presets: Vec<Preset>,
    /// By domain, each with why it cannot be granted, if so.
    scopes: BTreeMap<&'a str, Vec<(&'a str, Option<String>)>>,
    boards: Vec<Board>,
    mistake: Option<(Field, String)>,
}

struct Preset {
    name: String,
    label: String,
    scopes: String,
}

impl FormPage<'_> {
    fn mistake(&self, field: &str) -> Option<&str> {
        self.mistake
            .as_ref()
            .filter(|(wrong, _)| wrong.name() == field)
            .map(|(_, message)| message.as_str())
    }

    fn expiries(&self) -> Vec<(String, String)> {
        let never = (self.heading.kind != Kind::Service)
            .then(|| ("never".into(), "Never (not advised)".into()));
        Expiry::DAYS
            .iter()
            .map(|days| (days.to_string(), format!("{days} days")))
            .chain(never)
            .collect()
    }
}

pub async fn offer(at: Collection) -> Result {
    let access =
        if matches!(at.holder.kind(), Kind::Personal | Kind::Board) { "read_only" } else { TICKED };
    form(&at, &Fields::of(format!("access={access}&expires=90&reach=all").as_bytes()), None).await
}

pub async fn accept(at: Collection, body: Bytes) -> Result {
    let (fields, manager) = (Fields::of(&body), &at.person.manager);
    // The form's own random name: sending it again, as a reload does, mints nothing.
    let made_at = fields
        .get("once")
        .split_once('.')
        .and_then(|(millis, _)| millis.parse().ok())
        .map(Timestamp::from_millis);
    if made_at.is_none_or(|made_at| Timestamp::now().since(made_at) > DAY) {
        return Err(ErrorPage::from(Problem::bad_request(
            "This form is more than a day old. Open it again.",
        ))
        .back_to(&at.path));
    }
    let once = Some(manager.keyring.digest(&format!("form {}", fields.get("once"))));
    let minted = match read(&at.holder, &fields) {
        Ok(mint) => manager.mint(&at.person.actor, Mint { once, ..mint }).await,
        Err((field, message)) => Err(ManageError::Invalid { field, message }),
    };
    match minted {
        Ok(minted) => show_secret(&at, minted).await,
        Err(
            ManageError::Invalid { field: Field::Preset, message }
            | ManageError::Forbidden(message),
        ) => form(&at, &fields, Some((Field::Scopes, message))).await,
        Err(ManageError::Invalid { field, message }) => {
            form(&at, &fields, Some((field, message))).await
        }
        Err(error) => Err(ErrorPage::from(error).back_to(&at.path)),
    }
}

fn read(holder: &TokenCollection, fields: &Fields) -> std::result::Result<Mint, (Field, String)> {
    let at = |field| move |error: crate::string_types::Invalid| (field, error.0);
    let wanted = match fields.get("access") {
        TICKED if fields.all("scope").next().is_none() => {
            return Err((Field::Scopes, "tick at least one scope, or choose a preset".into()));
        }
        TICKED => RequestedScopes::Scopes(
            fields
                .all("scope")
                .map(str::parse)
                .collect::<std::result::Result<_, _>>()
                .map_err(at(Field::Scopes))?,
        ),
        preset => RequestedScopes::Preset(preset.into()),
    };
    let expiry = match (fields.get("expires"), fields.get("expires").parse()) {
        ("never", _) if holder.kind() != Kind::Service => Expiry::Never,
        (_, Ok(days)) if Expiry::DAYS.contains(&days) => Expiry::After(DAY * days),
        _ => return Err((Field::Expiry, "choose one from the list".into())),
    };
    let boards = fields
        .has("reach", "chosen")
        .then(|| fields.all("board").map(str::parse).collect::<std::result::Result<_, _>>());
    Ok(Mint {
        expiry,
        addresses: fields.get("addresses").parse().map_err(at(Field::Addresses))?,
        boards: boards.transpose().map_err(at(Field::Boards))?,
        ..Mint::new(holder.clone(), fields.get("name").trim().into(), wanted)
    })
}

async fn form(at: &Collection, fields: &Fields, mistake: Option<(Field, String)>) -> Result {
    let (authority, manager, kind) =
        (at.authority(Operation::Mint).await?, &at.person.manager, at.holder.kind());
    let rules = &manager.config.rules;
    let mut scopes = BTreeMap::<_, Vec<_>>::new();
    for scope in rules.catalog.iter() {
        let obstacle =
            authority.obstacle(rules, kind, scope).map(|why| sentence(&why).into_owned());
        // On an administrator's form, what cannot be granted is shown with the reason.
        if obstacle.is_none() || matches!(kind, Kind::Enterprise | Kind::Service) {
            scopes
                .entry(scope.split([':', '.']).find(|part| *part != "api").unwrap_or(scope))
                .or_default()
                .push((scope, obstacle));
        }
    }
    let boards = match &at.holder {
        TokenCollection::Organization(id) => {
            manager.store.read().await?.boards_in(id, MAX_BOARDS_OFFERED).await?
        }
        _ => Vec::new(),
    };
    let heading = &at.heading().await?;
    let page = FormPage {
        heading,
        frame: &heading.frame,
        fields,
        once: format!("{}.{}", Timestamp::now().millis(), Secret::random().expose()),
        presets: presets(rules, authority, kind),
        scopes,
        boards,
        mistake: mistake.map(|(field, message)| (field, sentence(&message).into_owned())),
    };
    Ok(render(if page.mistake.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK }, &page))
}

/// Those that would grant something, and something that no earlier one does.
fn presets(rules: &Rules, authority: Authority<'_>, kind: Kind) -> Vec<Preset> {
    let known = [
        ("read_only", "Read only"),
        ("read_write", "Read and write"),
        ("full_access", "Full access"),
    ];
    let mut presets: Vec<Preset> = Vec::new();
    for (name, label) in
        known.into_iter().chain(rules.presets.keys().map(|name| (name.as_str(), name.as_str())))
    {
        let granted = authority
            .grant(rules, kind, &RequestedScopes::Preset(name.into()))
            .map(|scopes| scopes.as_str().replace(' ', ", "));
        if let Some(scopes) =
            granted.ok().filter(|scopes| presets.iter().all(|earlier| earlier.scopes != *scopes))
        {
            presets.push(Preset { name: name.into(), label: label.into(), scopes });
        }
    }
    presets
}
