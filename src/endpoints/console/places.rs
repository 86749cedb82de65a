//! The boards and organizations that a person can go to.

use askama::Template;
use axum::body::Bytes;
use axum::extract::RawQuery;
use axum::response::{IntoResponse, Redirect};
use http::{Method, StatusCode};

use super::filter::Filter;
use super::names::{BoardNames, Label};
use super::page::{Frame, HOME, path_to, render};
use super::person::{Person, Tab};
use super::refusal::Result;
use crate::endpoints::fields::Fields;
use crate::policy::Authority;
use crate::token::{Kind, Scope};

const MAX_SHOWN: usize = 300;
/// A list that is longer than this has a search box.
const FEW: usize = 10;

#[derive(Template)]
#[template(path = "places.html")]
struct PlacesPage {
    frame: Frame,
    title: &'static str,
    filter: Filter,
    /// Each with its path, if the person may see its tokens.
    places: Vec<(Label, Option<String>)>,
    /// Whether there are more than are shown.
    cut_short: bool,
}

impl PlacesPage {
    fn offers_search(&self) -> bool {
        self.filter.is_set() || self.places.len() > FEW
    }
}

/// What a request for one of the two lists wants.
enum Wanted {
    List(Filter),
    Elsewhere(String),
}

impl Wanted {
    fn of(
        person: &Person,
        list: &str,
        method: &Method,
        query: Option<String>,
        body: &[u8],
    ) -> Self {
        let (query, is_posted) = (query.unwrap_or_default(), method == Method::POST);
        let fields = Fields::of(if is_posted { body } else { query.as_bytes() });
        let filter = Filter::of(&person.manager.config, &fields);
        match fields.get("id").trim() {
            "" if !is_posted || filter.is_private => Self::List(filter),
            "" => Self::Elsewhere(format!("{HOME}/{list}{}", filter.query())),
            id => Self::Elsewhere(path_to(list, id)),
        }
    }
}

pub async fn boards(
    person: Person,
    method: Method,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Result {
    let filter = match Wanted::of(&person, "boards", &method, query, &body) {
        Wanted::List(filter) => filter,
        Wanted::Elsewhere(path) => return Ok(Redirect::to(&path).into_response()),
    };
    let (user, most) = (&person.account.user.id, MAX_SHOWN as i64 + 1);
    let boards = person.manager.store.read().await?.boards_of(user, &filter.search, most).await?;
    let ids = Vec::from_iter(boards.iter().take(MAX_SHOWN).map(|board| &board.id));
    let places = BoardNames::load(&person, ids).await?.0.into_iter().map(|label| {
        let path = path_to("boards", &label.id);
        (label, Some(path))
    });
    let page = PlacesPage {
        frame: person.frame(Some(Tab::Tokens(Kind::Board))),
        title: "Boards",
        filter,
        places: places.collect(),
        cut_short: boards.len() > MAX_SHOWN,
    };
    Ok(render(StatusCode::OK, &page))
}

pub async fn organizations(
    person: Person,
    method: Method,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Result {
    let filter = match Wanted::of(&person, "organizations", &method, query, &body) {
        Wanted::List(filter) => filter,
        Wanted::Elsewhere(path) => return Ok(Redirect::to(&path).into_response()),
    };
    let ids = Vec::from_iter(person.account.organizations.keys());
    let found = person.manager.store.read().await?.organizations(&ids).await?;
    let mut labels =
        Vec::from_iter(found.into_iter().map(|it| Label::new(it.id.as_str(), it.name)));
    Label::arrange(&mut labels);
    let search = filter.search.to_lowercase();
    labels.retain(|label| format!("{} {}", label.name, label.id).to_lowercase().contains(&search));
    let cut_short = labels.len() > MAX_SHOWN;
    let places = labels.into_iter().take(MAX_SHOWN).map(|label| {
        let path = sees_tokens(&person, &label.id).then(|| path_to("organizations", &label.id));
        (label, path)
    });
    let page = PlacesPage {
        frame: person.frame(Some(Tab::Tokens(Kind::Enterprise))),
        title: "Organizations",
        filter,
        places: places.collect(),
        cut_short,
    };
    Ok(render(StatusCode::OK, &page))
}

fn sees_tokens(person: &Person, organization: &str) -> bool {
    let id = organization.parse().ok();
    id.and_then(|id| Authority::in_organization(&person.account, &id)).is_some_and(|authority| {
        [Scope::VIEW_ENTERPRISE_TOKENS, Scope::MANAGE_ENTERPRISE_TOKENS]
            .iter()
            .any(|scope| authority.holds(&person.manager.config.rules, scope))
    })
}
