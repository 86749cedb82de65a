//! Judges an app's certificate by a `ca_file`, as `curl --cacert` does.
//!
//! The rules of the public web refuse what `openssl req -x509` makes: it is marked as an authority,
//! and has its host in the common name alone.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{
    verify_server_cert_signed_by_trust_anchor as verify_chain, verify_server_name,
};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::certificate::Certificate;

#[derive(Debug)]
pub(super) struct CaFileVerifier {
    pub listed: Vec<CertificateDer<'static>>,
    pub roots: RootCertStore,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for CaFileVerifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(presented)?;
        let facts = Certificate::read(presented).ok_or(CertificateError::BadEncoding)?;
        let is_listed = self.listed.iter().any(|listed| listed == presented);
        if is_listed {
            facts.check_for_serving(now)?;
        } else {
            let (roots, algorithms) = (&self.roots, self.algorithms.all);
            verify_chain(&parsed, roots, intermediates, now, algorithms)?;
        }
        if let Err(error) = verify_server_name(&parsed, host) {
            // An authority's name constraints were checked against alternative names only.
            let is_free = |der: &CertificateDer<'_>| {
                Certificate::read(der).is_some_and(|issuer| !issuer.constrains_names())
            };
            let may_name = is_listed
                || (intermediates.iter().all(is_free)
                    && self.roots.roots.iter().all(|root| root.name_constraints.is_none()));
            if !(may_name && facts.has_only_the_name(&host.to_str())) {
                return Err(error);
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{
        BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose,
        GeneralSubtree, IsCa, KeyPair, NameConstraints, date_time_ymd,
    };

    use super::*;

    type Change = fn(&mut CertificateParams);

    fn authority(change: Change) -> CertifiedIssuer<'static, KeyPair> {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "app.test");
        change(&mut params);
        CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
    }

    fn trusts(
        listed: &CertificateDer<'static>,
        presented: &CertificateDer<'_>,
        host: &str,
    ) -> bool {
        let mut roots = RootCertStore::empty();
        roots.add(listed.clone()).unwrap();
        let algorithms = crate::config::tls::provider().signature_verification_algorithms;
        let verifier = CaFileVerifier { listed: vec![listed.clone()], roots, algorithms };
        let host = host.try_into().unwrap();
        verifier.verify_server_cert(presented, &[], &host, &[], UnixTime::now()).is_ok()
    }

    #[test]
    fn a_listed_certificate_still_needs_its_name_dates_and_purpose() {
        let cases: [(Change, bool); 7] = [
            (|_| {}, true),
            (|it| it.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth], true),
            (|it| it.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth], false),
            (|it| it.not_after = date_time_ymd(2001, 1, 1), false),
            (|it| it.not_before = date_time_ymd(3000, 1, 1), false),
            (|it| it.distinguished_name.push(DnType::CommonName, "other.test"), false),
            (
                |it| it.subject_alt_names = vec![rcgen::SanType::IpAddress([10, 0, 0, 1].into())],
                false,
            ),
        ];
        for (index, (change, trusted)) in cases.into_iter().enumerate() {
            let own = authority(change);
            assert_eq!(trusts(own.der(), own.der(), "app.test"), trusted, "case {index}");
        }
        assert!(!trusts(authority(|_| {}).der(), authority(|_| {}).der(), "app.test"));
    }

    #[test]
    fn a_common_name_does_not_escape_name_constraints() {
        let constrain: Change = |it| {
            let permitted_subtrees = vec![GeneralSubtree::DnsName("other.test".into())];
            it.name_constraints =
                Some(NameConstraints { permitted_subtrees, excluded_subtrees: vec![] });
        };
        for (issuer, trusted) in [(authority(|_| {}), true), (authority(constrain), false)] {
            let mut params = CertificateParams::default();
            params.distinguished_name.push(DnType::CommonName, "leaf.test");
            let leaf = params.signed_by(&KeyPair::generate().unwrap(), &issuer).unwrap();
            assert_eq!(trusts(issuer.der(), leaf.der(), "leaf.test"), trusted);
        }
    }

    #[test]
    fn a_damaged_certificate_is_refused() {
        let own = authority(|_| {});
        for index in 0..own.der().len() {
            let mut damaged = own.der().to_vec();
            damaged[index] ^= 0x81;
            if let Some(facts) = Certificate::read(&damaged) {
                let _ = (facts.check_for_serving(UnixTime::now()), facts.has_only_the_name("a"));
            }
            assert!(!trusts(own.der(), &damaged.into(), "app.test"));
        }
    }
}
