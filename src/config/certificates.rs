//! Certificates and keys that settings name, and the TLS settings made from them.

use std::sync::Arc;

use rustls_platform_verifier::BuilderVerifierExt;
use tokio_rustls::rustls::crypto::{CryptoProvider, aws_lc_rs};
use tokio_rustls::rustls::server::NoClientAuth;
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::any_certificate::AnyCertificate;
use super::reader::{Node, Result, Table};
use crate::files::text_file::{self, TextFile};

/// The certificates in a PEM file, or the one in a DER file.
pub fn read(node: &Node<'_>) -> Result<Vec<Vec<u8>>> {
    let path = node.path()?;
    let bytes = text_file::read_bytes(&path).map_err(|fault| node.caused_by(&fault))?;
    let is_certificate = |der: &[u8]| X509Certificate::from_der(der).is_ok();
    if is_certificate(&bytes) {
        return Ok(vec![bytes]);
    }
    let file = TextFile::decode(&path, &bytes).map_err(|fault| node.caused_by(&fault))?;
    let blocks = file
        .pem_blocks()
        .unwrap_or_default()
        .into_iter()
        .filter(|block| block.tag().ends_with("CERTIFICATE"));
    let certificates: Vec<_> = blocks.map(pem::Pem::into_contents).collect();
    if certificates.is_empty() || !certificates.iter().all(|der| is_certificate(der)) {
        return Err(node
            .fault(format!(
                "names {}, which holds no certificate, or a damaged one",
                path.display()
            ))
            .help("it should have blocks that start with -----BEGIN CERTIFICATE-----"));
    }
    Ok(certificates)
}

/// The DER of a PEM file's private key, with the label of its block.
pub fn private_key(node: &Node<'_>) -> Result<pem::Pem> {
    let file = TextFile::read(&node.path()?).map_err(|fault| node.caused_by(&fault))?;
    let is_plain_key = |block: &pem::Pem| {
        block.tag().ends_with("PRIVATE KEY") && !block.tag().starts_with("ENCRYPTED")
    };
    file.pem_blocks().unwrap_or_default().into_iter().find(is_plain_key).ok_or_else(|| {
        node.fault(format!("names {}, which holds no private key", file.path.display()))
            .help("it takes a PEM key without a passphrase")
    })
}

/// `[tls]`.
pub fn server_config(node: &Node<'_>, asks_for_certificates: bool) -> Result<Arc<ServerConfig>> {
    let table = node.table(&["certificate", "key"])?;
    let chain = read(table.required("certificate", "\"tls/chain.pem\"")?)?
        .into_iter()
        .map(Into::into)
        .collect();
    let key_node = table.required("key", "\"tls/key.pem\"")?;
    let unusable = |cause: &dyn std::fmt::Display| {
        key_node
            .fault(format!("cannot be used: {cause}"))
            .help("it must be the key of the first certificate")
    };
    let key =
        private_key(key_node)?.into_contents().try_into().map_err(|cause| unusable(&cause))?;
    let clients: Arc<dyn ClientCertVerifier> = if asks_for_certificates {
        Arc::new(AnyCertificate(provider().signature_verification_algorithms))
    } else {
        Arc::new(NoClientAuth)
    };
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let mut config = builder
        .and_then(|builder| builder.with_client_cert_verifier(clients).with_single_cert(chain, key))
        .map_err(|cause| unusable(&cause))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config))
}

/// For an https upstream: with its `ca_file`, or else the system's authorities.
pub fn client_config(table: &Table<'_>) -> Result<ClientConfig> {
    let unusable = |error| {
        table
            .node
            .fault(format!("cannot check its servers' certificates: {error}"))
            .help("set `ca_file`")
    };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(unusable)?;
    let builder = match table.optional("ca_file", read)? {
        Some(authorities) => {
            let mut roots = RootCertStore::empty();
            authorities.into_iter().try_for_each(|der| roots.add(der.into())).map_err(unusable)?;
            builder.with_root_certificates(roots)
        }
        None => builder.with_platform_verifier().map_err(unusable)?,
    };
    Ok(builder.with_no_client_auth())
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}
