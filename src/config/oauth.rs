//! `[oauth]`: the gateway as an authorization server for its own routes.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::trust::{self, Trust};
use super::{CaFile, Server, Source};
use crate::policy::{Rules, is_usable_redirect};
use crate::string_types::{Invalid, check_text, invalid};
use crate::time::{DAY, Span};
use crate::token::{Addresses, Client, ClientSource};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    access_life: Option<Spanned<Span>>,
    grant_life: Option<Spanned<Span>>,
    registration: Option<bool>,
    client_documents: Option<bool>,
    document_networks: Addresses,
    ca_file: Option<PathBuf>,
    clients: Vec<Spanned<ClientTable>>,
    trust: Vec<Spanned<trust::Table>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ClientTable {
    id: String,
    name: Option<String>,
    redirect_uris: Vec<String>,
}

pub struct OAuth {
    pub access_life: Duration,
    pub grant_life: Duration,
    pub registration: bool,
    pub client_documents: bool,
    /// The addresses that are not public, but from which a client's document may be fetched.
    pub document_networks: Addresses,
    pub ca_file: Option<CaFile>,
    pub clients: Vec<Client>,
    pub trusts: Vec<Trust>,
}

impl OAuth {
    /// Also gives `rules` the terms of each trust entry.
    pub(super) fn check(
        table: Spanned<Table>,
        server: &Server,
        max_life: Option<Duration>,
        rules: &mut Rules,
        source: &Source,
    ) -> Result<Self, Invalid> {
        let public_url =
            server.require_public_url("[oauth]").map_err(|error| source.error(&table, error))?;
        if !public_url.is_trustworthy() {
            source.warn(
                &table,
                "server.public_url is not https, so most OAuth clients will refuse it",
            );
        }
        let (at, table) = (Spanned::new(table.span(), ()), table.into_inner());
        let mut clients = Vec::<Client>::new();
        for client in table.clients {
            clients.push(source.at(client, |client| client.check(&clients))?);
        }
        let mut trusts = Vec::new();
        if let Some(first) = table.trust.first().filter(|_| table.registration.is_none()) {
            source.warn(
                first,
                "a trust entry turns on all of [oauth], so anyone may register a client and ask people for access; set oauth.registration = false and oauth.client_documents = false to close that, or oauth.registration = true to keep it",
            );
        }
        for entry in table.trust {
            entry.get_ref().warnings().iter().for_each(|warning| source.warn(&entry, warning));
            trusts.push(source.at(entry, |entry| entry.check(rules, source))?);
        }
        let second = Duration::from_secs(1);
        Ok(Self {
            access_life: source.at_least(table.access_life, second)?.unwrap_or(second * 3600),
            grant_life: source
                .at_least(table.grant_life, second)?
                .unwrap_or(DAY * 90)
                .min(max_life.unwrap_or(Duration::MAX)),
            registration: table.registration.unwrap_or(true),
            client_documents: table.client_documents.unwrap_or(true),
            document_networks: table.document_networks,
            ca_file: CaFile::read(table.ca_file, source)
                .map_err(|error| source.error(&at, error))?,
            clients,
            trusts,
        })
    }
}

impl ClientTable {
    fn check(self, earlier: &[Client]) -> Result<Client, Invalid> {
        let id = self.id.trim().to_owned();
        if !(1..=500).contains(&id.len())
            || !id.bytes().all(|byte| byte.is_ascii_graphic())
            || earlier.iter().any(|other| other.id == id)
        {
            return Err(invalid!(
                "a client's id is ASCII with no spaces, and no two clients have the same"
            ));
        }
        let redirect_uris =
            Vec::from_iter(self.redirect_uris.iter().map(|uri| uri.trim().to_owned()));
        if redirect_uris.is_empty() || !redirect_uris.iter().all(|uri| is_usable_redirect(uri)) {
            return Err(invalid!(
                "the client {id:?} needs redirect_uris that are https, http on loopback, or an app's own scheme, with no fragment or wildcard"
            ));
        }
        let name = self.name.unwrap_or_else(|| id.chars().take(100).collect());
        check_text("a client's name", &name, 100)?;
        Ok(Client { id, name, redirect_uris, source: ClientSource::Configured })
    }
}
