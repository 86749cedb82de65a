//! Reading a call's parts. Each mistake is a 400 that names the field.

use std::collections::HashMap;
use std::str::FromStr;

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::directory::RecordId;
use crate::endpoints::{ApiContext, Problem};
use crate::input::{JsonBound, json_cause};
use crate::manage::{Actor, ManageError, Manager};
use crate::policy::{Denial, Principal};
use crate::store::Paging;
use crate::string_types::Invalid;

pub type Result<T> = std::result::Result<T, Problem>;

pub type Created<T> = Result<(http::StatusCode, axum::Json<T>)>;

pub fn created<T>(record: T) -> Created<T> {
    Ok((http::StatusCode::CREATED, axum::Json(record)))
}

/// A call by the operator, or by someone with a valid credential.
pub struct Call {
    pub manager: Manager,
    pub actor: Actor,
}

impl Call {
    pub fn principal(&self) -> Result<&Principal> {
        Ok(self.actor.principal().ok_or(Denial::NoCredential)?)
    }

    /// Token management is for people.
    pub fn person(&self) -> Result<&crate::directory::UserId> {
        Ok(&self.principal()?.person().ok_or_else(ManageError::for_people_only)?.user.id)
    }
}

impl<S: Sync> FromRequestParts<S> for Call {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let ApiContext { manager, actor, .. } =
            ApiContext::from_request_parts(parts, state).await?;
        Ok(Self { manager, actor: actor? })
    }
}

/// The ids in a path, by name.
pub struct Ids(HashMap<String, String>);

impl Ids {
    pub fn maybe<T: FromStr<Err = Invalid>>(&self, name: &str) -> Result<Option<T>> {
        let parsed = self.0.get(name).map(|text| text.parse()).transpose();
        parsed.map_err(|error| Problem::bad_request(format!("{name}: {error}")))
    }

    pub fn get<T: FromStr<Err = Invalid>>(&self, name: &str) -> Result<T> {
        Ok(self.maybe(name)?.ok_or(Denial::NoRoute)?)
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Ids {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let ids = Path::from_request_parts(parts, state).await;
        ids.map(|Path(ids)| Self(ids))
            .map_err(|_| Problem::bad_request("An id in the path is not UTF-8"))
    }
}

pub struct Query<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|error| Problem::bad_request(error.body_text()))
    }
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PageQuery {
    /// The `nextCursor` of the page before.
    cursor: Option<String>,
    /// From 1 to 1000; 100 unless given.
    limit: Option<u64>,
}

impl<S: Send + Sync> FromRequestParts<S> for Paging {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let Query(PageQuery { cursor, limit }) = Query::from_request_parts(parts, state).await?;
        let cursor = cursor.filter(|cursor| !cursor.is_empty()).map(|cursor| {
            let ours = uuid::Uuid::try_parse(&cursor).ok().and(cursor.parse::<RecordId>().ok());
            ours.ok_or(Problem::bad_request("cursor: expected the nextCursor of an earlier page"))
        });
        match limit.unwrap_or(100) {
            0 => Err(Problem::bad_request("limit: must be at least 1")),
            limit => Ok(Self { cursor: cursor.transpose()?, limit: limit.min(1000) as u16 }),
        }
    }
}

/// A body that is read only once the caller is known to be allowed here, so that a stranger gets
/// a 403 whatever they send.
pub struct JsonBody(Bytes);

impl JsonBody {
    fn text(&self) -> &[u8] {
        self.0.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.0).trim_ascii()
    }

    pub fn is_absent(&self) -> bool {
        self.text().is_empty()
    }

    /// An empty body reads as `{}`. Its content type is not looked at: `curl -d` sends another.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T> {
        let bounded = JsonBound::SENT.check(self.text());
        bounded.map_err(|error| Problem::bad_request(format!("The body {error}")))?;
        self.read_unbounded()
    }

    /// For the operator's records, which may list any number of members.
    pub fn read_unbounded<T: DeserializeOwned>(&self) -> Result<T> {
        let text = if self.is_absent() { b"{}" } else { self.text() };
        // serde would also read a struct from an array.
        if !text.starts_with(b"{") {
            return Err(Problem::bad_request("The body must be a JSON object"));
        }
        let mut json = serde_json::Deserializer::from_slice(text);
        let value = serde_path_to_error::deserialize(&mut json).map_err(|error| {
            let cause: String = json_cause(error.inner()).chars().take(300).collect();
            let field: String = error.path().to_string().chars().take(100).collect();
            Problem::bad_request(match (error.inner().is_data(), &*field) {
                (true, ".") => cause,
                (true, _) => format!("{field}: {cause}"),
                (false, "." | "?") => format!("The body is not valid JSON: {cause}"),
                (false, _) => format!("The body is not valid JSON at {field}: {cause}"),
            })
        })?;
        json.end().map(|()| value).map_err(|_| {
            Problem::bad_request("The body is not valid JSON: text follows the object")
        })
    }
}

impl From<Vec<u8>> for JsonBody {
    fn from(json: Vec<u8>) -> Self {
        Self(json.into())
    }
}

impl<S: Send + Sync> FromRequest<S> for JsonBody {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self> {
        let body = Bytes::from_request(request, state).await;
        body.map(Self).map_err(|error| Problem::bad_request(error.body_text()))
    }
}

/// For a field whose `null` means something else than leaving it out.
pub fn present<'de, D: serde::Deserializer<'de>, T: Deserialize<'de>>(
    input: D,
) -> std::result::Result<Option<T>, D::Error> {
    T::deserialize(input).map(Some)
}
