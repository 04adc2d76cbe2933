//! Reads public keys as SPKI, PKCS#1 or certificates, in PEM or DER.

use std::sync::Arc;

use x509_parser::oid_registry as oid;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};
use x509_parser::public_key::RSAPublicKey;

use super::published::{Key, KeyLabel, KeyList, SkippedKey};
use crate::base::encoding::from_any_base64;
use crate::files::text_file::TextFile;
use crate::token::{Curve, KeyMaterial, VerifyingKey};

/// Every public key in the text, and the first certificate: the rest of a chain are authorities,
/// which must not sign tokens. Base64 without armour is taken too, as Keycloak shows its keys.
pub fn read(file: &TextFile) -> Result<KeyList, String> {
    let blocks = file.pem_blocks().ok_or("its PEM block is damaged")?;
    if blocks.iter().any(|block| block.tag().contains("PRIVATE")) {
        return Err("it holds a private key; `openssl pkey -pubout` writes the public half".into());
    }
    let labelled = |tag: &'static str| {
        blocks.iter().filter(move |block| block.tag().ends_with(tag)).map(::pem::Pem::contents)
    };
    let certificates: Vec<_> = labelled("CERTIFICATE").collect();
    let ders: Vec<_> = labelled("PUBLIC KEY").chain(certificates.first().copied()).collect();
    if ders.is_empty() {
        return list(&[&from_any_base64(&file.text).ok_or(UNREADABLE)?]);
    }
    let mut keys = list(&ders)?;
    for (place, der) in certificates.iter().enumerate().skip(1) {
        let thumbprint = from_der(der).map(|material| material.thumbprint());
        if !keys.usable.iter().any(|key| Ok(&key.label.thumbprint) == thumbprint.as_ref()) {
            let reason =
                format!("certificate {} {}", place + 1, why_skipped(certificates[place - 1], der));
            keys.skipped.push(SkippedKey { kid: None, reason });
        }
    }
    Ok(keys)
}

fn why_skipped(previous: &[u8], certificate: &[u8]) -> &'static str {
    let (Ok((_, previous)), Ok((_, certificate))) =
        (X509Certificate::from_der(previous), X509Certificate::from_der(certificate))
    else {
        return "cannot be read";
    };
    if previous.issuer() == certificate.subject() && previous.issuer() != previous.subject() {
        return "is the authority of the one before it, and must not sign tokens";
    }
    "is not used, since only the first counts. To trust it too, add its PUBLIC KEY block, which `openssl x509 -pubkey -noout` prints"
}

pub fn list(ders: &[&[u8]]) -> Result<KeyList, String> {
    let usable = ders.iter().map(|der| key(der, None)).collect::<Result<_, _>>()?;
    Ok(KeyList { usable, skipped: Vec::new() })
}

/// The first block of a text, as the key with this id.
pub fn read_one(text: &str, id: &str) -> Result<Arc<Key>, String> {
    if text.contains("PRIVATE KEY-----") {
        return Err("its private half is published too, so anyone could sign with it".into());
    }
    let block = ::pem::parse(text).map_err(|_| "its PEM block is damaged")?;
    key(block.contents(), Some(id.to_owned()))
}

fn key(der: &[u8], id: Option<String>) -> Result<Arc<Key>, String> {
    let material = from_der(der)?;
    let label = KeyLabel { id, thumbprint: material.thumbprint(), ..KeyLabel::default() };
    Ok(Key::new(label, VerifyingKey::public(&material, None)?))
}

const UNREADABLE: &str = "it is not a public key (SPKI or PKCS#1) or a certificate";

pub fn from_der(der: &[u8]) -> Result<KeyMaterial, String> {
    if let Ok((_, certificate)) = X509Certificate::from_der(der) {
        return from_spki(certificate.public_key());
    }
    match SubjectPublicKeyInfo::from_der(der) {
        Ok((_, info)) => from_spki(&info),
        Err(_) => from_pkcs1(der),
    }
}

fn from_spki(info: &SubjectPublicKeyInfo<'_>) -> Result<KeyMaterial, String> {
    let key = info.subject_public_key.data.as_ref();
    let algorithm = &info.algorithm.algorithm;
    if [oid::OID_PKCS1_RSAENCRYPTION, oid::OID_PKCS1_RSASSAPSS].contains(algorithm) {
        return from_pkcs1(key);
    }
    let named_curve = info.algorithm.parameters.as_ref().and_then(|found| found.as_oid().ok());
    let curves = [
        (oid::OID_EC_P256, Curve::P256),
        (oid::OID_NIST_EC_P384, Curve::P384),
        (oid::OID_NIST_EC_P521, Curve::P521),
        (oid::OID_SIG_ED25519, Curve::Ed25519),
    ];
    let (_, curve) = curves
        .into_iter()
        .find(|(id, _)| id == named_curve.as_ref().unwrap_or(algorithm))
        .ok_or("its key is not RSA, P-256, P-384, P-521 or Ed25519")?;
    Ok(KeyMaterial::Point { curve, point: key.to_vec() })
}

fn from_pkcs1(der: &[u8]) -> Result<KeyMaterial, String> {
    let (_, key) = RSAPublicKey::from_der(der).map_err(|_| UNREADABLE)?;
    Ok(KeyMaterial::rsa(key.modulus, key.exponent))
}
