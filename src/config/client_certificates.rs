//! `[client_certificates]`: where the certificate of a certificate-bound token is seen.

use http::HeaderName;

use super::reader::{Node, Result, Table};
use crate::files::diagnostic::Diagnostic;

/// Who ends the client's TLS.
#[derive(Clone)]
pub enum CertificateSource {
    Tls,
    /// A front proxy, which passes the certificate on.
    Header(HeaderName, CertificateForm),
}

/// How a front proxy writes a certificate.
#[derive(Clone, Copy)]
pub enum CertificateForm {
    Rfc9440,
    Nginx,
    Envoy,
    Traefik,
}

pub fn read(root: &Table<'_>, warnings: &mut Vec<Diagnostic>) -> Result<Option<CertificateSource>> {
    let Some(node) = root.get("client_certificates") else { return Ok(None) };
    let table = node.table(&["source", "header"])?;
    let source = table.required("source", "\"tls\"")?;
    let form = source.choice(&[
        ("tls", None),
        ("rfc9440", Some((CertificateForm::Rfc9440, Some("client-cert")))),
        ("nginx", Some((CertificateForm::Nginx, None))),
        ("envoy", Some((CertificateForm::Envoy, Some("x-forwarded-client-cert")))),
        ("traefik", Some((CertificateForm::Traefik, Some("x-forwarded-tls-client-cert")))),
    ])?;
    let Some((form, usual_header)) = form else {
        if let Some(header) = table.get("header") {
            return Err(header
                .fault("is not read where the gateway ends TLS itself")
                .help("remove it, or name the front proxy in `source`"));
        }
        if root.get("tls").is_none() {
            return Err(source
                .fault("is \"tls\", and there is no [tls]")
                .help("add it, or name the front proxy that ends TLS"));
        }
        return Ok(Some(CertificateSource::Tls));
    };
    let header = match (table.optional("header", Node::header_name)?, usual_header) {
        (Some(name), _) => name,
        (None, Some(name)) => HeaderName::from_static(name),
        (None, None) => table.required("header", "\"X-Client-Cert\"")?.header_name()?,
    };
    if root.get("trusted_proxies").is_none_or(|proxies| proxies.items().is_empty()) {
        warnings.push(
            source
                .fault("is a front proxy, and `listen` believes none")
                .help("list it in `trusted_proxies`"),
        );
    }
    Ok(Some(CertificateSource::Header(header, form)))
}
