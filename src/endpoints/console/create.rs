//! The form for a new token.

use std::collections::BTreeMap;

use askama::Template;
use axum::body::Bytes;
use http::StatusCode;

use super::MAX_BOARDS_OFFERED;
use super::changes::show_secret;
use super::collection::{Collection, Heading};
use super::page::{Frame, render};
use super::refusal::{ErrorPage, Result};
use crate::directory::Board;
use crate::endpoints::fields::Fields;
use crate::endpoints::problem::{Problem, sentence};
use crate::manage::{Expiry, Field, ManageError, Mint, Operation};
use crate::policy::{Authority, RequestedScopes, Rules};
use crate::store::TokenCollection;
use crate::time::{DAY, Timestamp};
use crate::token::{Kind, Secret};

/// The value of `access` that stands for the scopes ticked. No preset's name is empty.
const TICKED: &str = "";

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
        let (wrong, message) = self.mistake.as_ref()?;
        (wrong.name() == field).then_some(message)
    }

    fn expiries(&self) -> Vec<(String, String)> {
        let never = (self.heading.kind != Kind::Service)
            .then(|| ("never".into(), "Never (not advised)".into()));
        let days = Expiry::DAYS.iter().map(|days| (days.to_string(), format!("{days} days")));
        days.chain(never).collect()
    }
}

pub async fn offer(at: Collection) -> Result {
    let access = if matches!(at.collection.kind(), Kind::Personal | Kind::Board) {
        "read_only"
    } else {
        TICKED
    };
    form(&at, &Fields::of(format!("access={access}&expires=90&reach=all").as_bytes()), None).await
}

pub async fn accept(at: Collection, body: Bytes) -> Result {
    let (fields, manager) = (Fields::of(&body), &at.person.manager);
    // The form's own random name: sending it again, as a reload does, mints nothing.
    let made_at = fields.get("once").split_once('.').and_then(|(millis, _)| millis.parse().ok());
    if made_at.is_none_or(|millis| Timestamp::now().since(Timestamp::from_millis(millis)) > DAY) {
        let stale = Problem::bad_request("This form is more than a day old. Open it again.");
        return Err(ErrorPage::from(stale).back_to(&at.path));
    }
    let once = Some(manager.keyring.digest(&format!("form {}", fields.get("once"))));
    let minted = match read(&at.collection, &fields) {
        Ok(mint) => manager.mint(&at.person.actor, Mint { once, ..mint }).await,
        Err((field, message)) => Err(ManageError::Invalid { field, message }),
    };
    let mistake = match minted {
        Ok(minted) => return show_secret(&at, minted).await,
        Err(ManageError::Invalid { field: Field::Preset, message }) => (Field::Scopes, message),
        Err(ManageError::Forbidden(message)) => (Field::Scopes, message),
        Err(ManageError::Invalid { field, message }) => (field, message),
        Err(error) => return Err(ErrorPage::from(error).back_to(&at.path)),
    };
    form(&at, &fields, Some(mistake)).await
}

fn read(
    collection: &TokenCollection,
    fields: &Fields,
) -> std::result::Result<Mint, (Field, String)> {
    let at = |field| move |error: crate::string_types::Invalid| (field, error.0);
    let wanted = match fields.get("access") {
        TICKED if fields.all("scope").next().is_none() => {
            return Err((Field::Scopes, "tick at least one scope, or choose a preset".into()));
        }
        TICKED => RequestedScopes::Scopes(fields.parse_all("scope").map_err(at(Field::Scopes))?),
        preset => RequestedScopes::Preset(preset.into()),
    };
    let expiry = match (fields.get("expires"), fields.get("expires").parse()) {
        ("never", _) if collection.kind() != Kind::Service => Expiry::Never,
        (_, Ok(days)) if Expiry::DAYS.contains(&days) => Expiry::After(DAY * days),
        _ => return Err((Field::Expiry, "choose one from the list".into())),
    };
    let boards = fields.has("reach", "chosen").then(|| fields.parse_all("board"));
    Ok(Mint {
        expiry,
        addresses: fields.get("addresses").parse().map_err(at(Field::Addresses))?,
        boards: boards.transpose().map_err(at(Field::Boards))?,
        ..Mint::new(collection.clone(), fields.get("name").trim().into(), wanted)
    })
}

async fn form(at: &Collection, fields: &Fields, mistake: Option<(Field, String)>) -> Result {
    let (authority, manager, kind) =
        (at.authority(Operation::Mint).await?, &at.person.manager, at.collection.kind());
    let rules = &manager.config.rules;
    let mut scopes = BTreeMap::<_, Vec<_>>::new();
    for scope in rules.catalog.iter() {
        let why_not = authority.why_not(rules, kind, scope).map(|why| sentence(&why).into_owned());
        // On an administrator's form, what cannot be granted is shown with the reason.
        if why_not.is_none() || matches!(kind, Kind::Enterprise | Kind::Service) {
            let domain = scope.split([':', '.']).find(|part| *part != "api").unwrap_or(scope);
            scopes.entry(domain).or_default().push((scope, why_not));
        }
    }
    let boards = match &at.collection {
        TokenCollection::Organization(id) => {
            manager.store.read().await?.boards_in(id, MAX_BOARDS_OFFERED).await?
        }
        TokenCollection::User(id) => {
            manager.store.read().await?.boards_of(id, MAX_BOARDS_OFFERED).await?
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
    let configured = rules.presets.keys().map(|name| (name.as_str(), name.as_str()));
    for (name, label) in known.into_iter().chain(configured) {
        let granted = authority.grant(rules, kind, &RequestedScopes::Preset(name.into()));
        if let Ok(scopes) = granted.map(|scopes| scopes.as_str().replace(' ', ", "))
            && presets.iter().all(|earlier| earlier.scopes != scopes)
        {
            presets.push(Preset { name: name.into(), label: label.into(), scopes });
        }
    }
    presets
}
