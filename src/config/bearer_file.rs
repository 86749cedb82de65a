//! `bearer_file`: a token that an issuer wants before it shows its keys.

use std::path::PathBuf;

use url::{Host, Url};

use super::environment::read_key;
use crate::string_types::{Invalid, invalid};
use crate::token::Secret;

#[derive(Clone, PartialEq)]
pub struct BearerFile(PathBuf);

impl BearerFile {
    /// `first` is the URL that the configuration sends the token to.
    pub(super) fn check(path: PathBuf, first: &Url) -> Result<Self, Invalid> {
        let is_loopback = match first.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        };
        if first.scheme() != "https" && !is_loopback {
            return Err(invalid!("its token would travel in the clear; use an https URL"));
        }
        let file = Self(path);
        file.read().map(|_| file)
    }

    /// Read for each fetch, since a cluster replaces its tokens.
    pub fn read(&self) -> Result<Secret, Invalid> {
        let token = read_key(&self.0)?;
        let text = token.expose();
        match !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()) {
            true => Ok(token),
            false => Err(invalid!("{} must hold one token, and nothing else", self.0.display())),
        }
    }
}
