//! Certificates and trust, for rustls.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::Deserialize;

use super::verifier::CaFileVerifier;
use crate::input::read_text;
use crate::string_types::{Invalid, invalid};

pub(super) type Certificates = Vec<CertificateDer<'static>>;

/// `[server.tls]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    cert_file: PathBuf,
    key_file: PathBuf,
}

impl Table {
    pub(super) fn check(
        self,
        source: &super::Source,
    ) -> Result<(Arc<ServerConfig>, Certificates), Invalid> {
        let (cert_file, key_file) = (source.file(&self.cert_file), source.file(&self.key_file));
        let chain = certificates(&cert_file)?;
        let key = PrivateKeyDer::from_pem_slice(read_pem(&key_file)?.as_bytes())
            .map_err(|_| invalid!("{} holds no unencrypted PEM private key", key_file.display()))?;
        let mut server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain.clone(), key))
            .map_err(|why| invalid!("the certificate and key cannot be used together: {why}"))?;
        server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok((server.into(), chain))
    }
}

/// Whose word is taken for an app's certificate.
#[derive(Clone, PartialEq)]
pub(super) enum Trust {
    System(Certificates),
    CaFile(Certificates),
}

/// The only authorities that a fetch of ours trusts.
#[derive(Clone)]
pub struct CaFile {
    pub tls: Arc<ClientConfig>,
    trust: Trust,
}

impl CaFile {
    pub(super) fn read(
        path: Option<PathBuf>,
        source: &super::Source,
    ) -> Result<Option<Self>, Invalid> {
        let read =
            |path: PathBuf| client(Some(&source.file(&path)), |warning| source.note(warning));
        Ok(path.map(read).transpose()?.map(|(tls, trust)| Self { tls, trust }))
    }
}

impl PartialEq for CaFile {
    fn eq(&self, other: &Self) -> bool {
        self.trust == other.trust
    }
}

/// Trusts the certificates in `ca_file` alone, or else the system's.
pub(super) fn client(
    ca_file: Option<&Path>,
    warn: impl FnOnce(String),
) -> Result<(Arc<ClientConfig>, Trust), Invalid> {
    let listed = match ca_file {
        Some(path) => certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    let (usable, _) = roots.add_parsable_certificates(listed.iter().cloned());
    if roots.is_empty() {
        return Err(match ca_file {
            Some(path) => invalid!("{} holds no certificate that can be read", path.display()),
            None => invalid!(
                "found no certificate authority to trust; install the system's, or set ca_file"
            ),
        });
    }
    let algorithms = provider().signature_verification_algorithms;
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| invalid!("cannot set up TLS: {error}"))?;
    let Some(path) = ca_file else {
        let client = builder.with_root_certificates(roots).with_no_client_auth();
        return Ok((client.into(), Trust::System(listed)));
    };
    let is_public = |line: &&str| line.starts_with("-----BEGIN ") && !line.contains("PRIVATE KEY");
    let blocks = read_pem(path)?.lines().filter(is_public).count();
    if blocks > usable {
        let (unread, path) = (blocks - usable, path.display());
        warn(format!(
            "{unread} of the {blocks} PEM blocks in {path} cannot be read as a certificate, and will be ignored"
        ));
    }
    let verifier = Arc::new(CaFileVerifier { listed: listed.clone(), roots, algorithms });
    let client = builder.dangerous().with_custom_certificate_verifier(verifier);
    Ok((client.with_no_client_auth().into(), Trust::CaFile(listed)))
}

fn certificates(path: &Path) -> Result<Certificates, Invalid> {
    let pem = read_pem(path)?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    chain.ok_or_else(|| invalid!("{} holds no PEM certificate", path.display()))
}

#[allow(deprecated, reason = "Pingora is built on ring, and one provider serves the whole process")]
pub(super) fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// PEM that was pasted out of YAML is often still indented.
fn read_pem(path: &Path) -> Result<String, Invalid> {
    Ok(read_text(path, 4)?.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}
