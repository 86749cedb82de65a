//! The form for a new token.

use std::collections::BTreeMap;

use askama::Template;
use axum::body::Bytes;
use http::StatusCode;

use super::changes::show_made;
use super::collection::{Collection, Heading};
use super::form::Form;
use super::page::{Frame, render};
use super::picker::Picker;
use super::presets::{self, Preset};
use super::refusal::Result;
use crate::endpoints::fields::Fields;
use crate::endpoints::problem::sentence;
use crate::manage::{Expiry, Field, ManageError, Mint, Operation};
use crate::policy::RequestedScopes;
use crate::store::TokenCollection;
use crate::time::DAY;
use crate::token::{Kind, Scopes};

/// The value of `access` that stands for the scopes ticked. No preset's name is empty.
const TICKED: &str = "";

#[derive(Template)]
#[template(path = "create.html")]
struct FormPage<'a> {
    heading: &'a Heading,
    frame: &'a Frame,
    fields: &'a Fields,
    presets: Vec<Preset>,
    /// By domain, each with why it cannot be granted, if so.
    scopes: BTreeMap<&'a str, Vec<(&'a str, Option<String>)>>,
    picker: Option<Picker>,
    /// The scopes that it can have when it is limited to boards, if that narrows them.
    on_boards: Option<&'a Scopes>,
    max_life: Option<std::time::Duration>,
    mistake: Option<(Field, String)>,
}

impl FormPage<'_> {
    fn mistake(&self, field: &str) -> Option<&str> {
        let (wrong, message) = self.mistake.as_ref()?;
        (wrong.name() == field).then_some(message)
    }

    fn needs_all_boards(&self, scope: &str) -> bool {
        self.on_boards.is_some_and(|scopes| !scopes.contains(scope))
    }

    fn expiries(&self) -> Vec<(String, String)> {
        let never = (self.heading.kind != Kind::Service && self.max_life.is_none())
            .then(|| ("never".into(), "Never (not advised)".into()));
        let days =
            fitting_days(self.max_life).map(|days| (days.to_string(), format!("{days} days")));
        days.chain(never).collect()
    }
}

pub async fn offer(at: Collection) -> Result {
    let access = if matches!(at.collection.kind(), Kind::Personal | Kind::Board) {
        "read_only"
    } else {
        TICKED
    };
    let days = fitting_days(at.person.manager.config.max_life).filter(|days| *days <= 90).max();
    let fields = format!("access={access}&expires={}&reach=all", days.unwrap_or_default());
    form(&at, &Fields::of(fields.as_bytes()), None).await
}

fn fitting_days(max_life: Option<std::time::Duration>) -> impl Iterator<Item = u32> {
    Expiry::DAYS.into_iter().filter(move |days| max_life.is_none_or(|most| DAY * *days <= most))
}

pub async fn accept(at: Collection, body: Bytes) -> Result {
    let (sent, manager) =
        (Form::read(&at.person, &format!("{}/new", at.path), &body)?, &at.person.manager);
    let (fields, seed) = (&sent.fields, sent.seed.clone());
    if Picker::is_search(fields) {
        return form(&at, fields, None).await;
    }
    // One copy of the form mints once, even if it is changed and sent again.
    let once =
        seed.as_ref().map(|_| manager.keyring.digest(&format!("form {}", fields.get("once"))));
    let minted = match read(&at.collection, fields) {
        Ok(mint) => manager.mint(&at.person.actor, Mint { once, seed, ..mint }).await,
        Err((field, message)) => Err(ManageError::Invalid { field, message }),
    };
    let mistake = match minted {
        Err(ManageError::Invalid { field: Field::Preset, message }) => (Field::Scopes, message),
        Err(ManageError::Forbidden(message)) => (Field::Scopes, message),
        Err(ManageError::Invalid { field, message }) => (field, message),
        made => return show_made(&at, &sent, made).await,
    };
    form(&at, fields, Some(mistake)).await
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
    Ok(Mint {
        expiry,
        addresses: fields.get("addresses").parse().map_err(at(Field::Addresses))?,
        boards: Picker::read(fields).map_err(at(Field::Boards))?.map(Vec::from_iter),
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
    let picker = match &at.collection {
        TokenCollection::Organization(id) => Picker::load(&at.person, Some(id), fields).await?,
        TokenCollection::User(_) if !rules.board_scopes.is_empty() => {
            Picker::load(&at.person, None, fields).await?
        }
        _ => None,
    };
    let heading = &at.heading().await?;
    let page = FormPage {
        heading,
        frame: &heading.frame,
        fields,
        presets: presets::offered(rules, authority, kind),
        max_life: at.person.manager.config.max_life,
        scopes,
        picker,
        on_boards: (kind == Kind::Personal).then_some(&rules.board_scopes),
        mistake: mistake.map(|(field, message)| (field, sentence(&message).into_owned())),
    };
    Ok(render(if page.mistake.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK }, &page))
}
