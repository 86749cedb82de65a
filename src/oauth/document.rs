//! Client ID metadata documents. A stranger chooses the URL, so the fetch must reach nothing inside
//! our own network.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use http::StatusCode;
use http::header::{ACCEPT, CACHE_CONTROL};
use serde_json::Value;
use url::Url;

use super::error::{ErrorCode, OAuthError};
use super::metadata::read_metadata;
use super::public_address::is_public;
use crate::config::OAuth;
use crate::fetch::{FetchError, client_for, read_body};
use crate::token::{Client, ClientSource};

const MAX_BYTES: usize = 16 << 10;
/// For the look-up of the name and the fetch together.
const TIMEOUT: Duration = Duration::from_secs(5);
const KEEP_BY_DEFAULT: Duration = Duration::from_secs(300);
const KEEP_AT_MOST: Duration = Duration::from_secs(3600);

static FETCHED: LazyLock<moka::sync::Cache<String, (Instant, Client)>> =
    LazyLock::new(|| moka::sync::Cache::new(500));

pub(super) async fn fetch(oauth: &OAuth, id: &str) -> Result<Client, OAuthError> {
    if let Some((_, client)) = FETCHED.get(id).filter(|(until, _)| Instant::now() < *until) {
        return Ok(client);
    }
    let unusable = |why: &str| {
        ErrorCode::InvalidClient
            .because(format!("the client's metadata document cannot be used: {why}"))
    };
    let url =
        document_url(id).ok_or_else(|| unusable("its id must be a plain https URL with a path"))?;
    let downloaded = tokio::time::timeout(TIMEOUT, download(oauth, &url)).await;
    let (metadata, keep) = downloaded
        .unwrap_or(Err("it took too long".into()))
        .map_err(|error| unusable(&error.to_string()))?;
    if metadata["client_id"] != id {
        return Err(unusable("its client_id is not its own URL"));
    }
    if !metadata["client_name"].is_string() {
        return Err(unusable("it has no client_name"));
    }
    let source = ClientSource::Document(url.authority().into());
    let client = read_metadata(id.into(), source, &metadata)
        .map_err(|error| unusable(&error.description))?;
    FETCHED.insert(id.into(), (Instant::now() + keep, client.clone()));
    Ok(client)
}

/// It must be spelled as it is fetched, which rules out dot segments.
fn document_url(id: &str) -> Option<Url> {
    let is_plain = |url: &Url| {
        url.as_str() == id
            && url.path() != "/"
            && url.fragment().is_none()
            && !url.authority().contains('@')
    };
    Url::parse(id).ok().filter(|url| id.len() <= 500 && url.scheme() == "https" && is_plain(url))
}

async fn download(oauth: &OAuth, url: &Url) -> Result<(Value, Duration), FetchError> {
    let host = url.host_str().unwrap_or_default();
    let found =
        tokio::net::lookup_host((host.trim_matches(['[', ']']), url.port().unwrap_or(443))).await;
    let may_dial = |socket: &SocketAddr| {
        is_public(socket.ip()) || oauth.document_networks.contains(socket.ip())
    };
    let allowed = Vec::from_iter(found.into_iter().flatten().filter(may_dial));
    if allowed.is_empty() {
        return Err("its host has no public address".into());
    }
    // Only the addresses that were checked are dialled, whatever the name resolves to by then.
    let client =
        client_for(url, oauth.ca_file.as_ref()).resolve_to_addrs(host, &allowed).no_proxy();
    let client = client.redirect(reqwest::redirect::Policy::none()).build()?;
    let response = client.get(url.clone()).header(ACCEPT, "application/json").send().await?;
    if response.status() != StatusCode::OK {
        return Err(FetchError::Unusable(format!("its host answered {}", response.status())));
    }
    let keep = keep_for(
        response
            .headers()
            .get(CACHE_CONTROL)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default(),
    );
    let metadata = serde_json::from_slice(&read_body(response, MAX_BYTES).await?)
        .map_err(|_| "it is not JSON")?;
    Ok((metadata, keep))
}

fn keep_for(cache_control: &str) -> Duration {
    let cache_control = cache_control.to_ascii_lowercase();
    let stated = cache_control.split(',').filter_map(|directive| match directive.trim() {
        "no-store" | "no-cache" => Some(0),
        other => other.strip_prefix("max-age=")?.parse().ok(),
    });
    stated.min().map_or(KEEP_BY_DEFAULT, Duration::from_secs).min(KEEP_AT_MOST)
}
