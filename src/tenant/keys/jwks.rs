//! Reads a JWK set one key at a time, so that an odd key costs only itself.

use std::sync::Arc;

use aws_lc_rs::digest;
use serde_json::{Map, Value};

use super::pem;
use super::published::{Key, KeyLabel, KeyList, SkippedKey};
use crate::base::encoding::{base64url, from_any_base64};
use crate::base::limits;
use crate::tenant::issuer::IssuerPattern;
use crate::token::{Algorithm, Claims, KeyMaterial, VerifyingKey};

pub fn read(document: &Map<String, Value>) -> Result<KeyList, String> {
    let lone_key;
    let members =
        match document.get("keys") {
            Some(Value::Array(members)) => members.as_slice(),
            // Some serialisers write an empty set so.
            Some(Value::Null) => &[],
            None if document.is_empty() => &[],
            None if document.contains_key("kty") => {
                lone_key = [Value::Object(document.clone())];
                &lone_key
            }
            None if document.values().all(is_pem) => return read_pems_by_id(document),
            None if document.contains_key("jwks_uri") => return Err(
                "it is a discovery document; give it as `discovery_url`, or give its `jwks_uri`"
                    .into(),
            ),
            _ => return Err("it is not a key set: there is no `keys` list".into()),
        };
    check_size(members.len())?;
    let mut list = KeyList::default();
    for member in members {
        let jwk = Claims::new(member.as_object().cloned().unwrap_or_default());
        let kid = jwk.identifier(&["kid"]).map(String::from);
        match read_key(&jwk, kid.clone()) {
            Ok(key) => list.usable.push(key),
            Err(reason) => list.skipped.push(SkippedKey { kid, reason }),
        }
    }
    Ok(list)
}

/// Firebase and Google's IAP also publish an object of certificates or public keys, by `kid`.
fn read_pems_by_id(document: &Map<String, Value>) -> Result<KeyList, String> {
    check_size(document.len())?;
    let mut list = KeyList::default();
    for (id, text) in document {
        match pem::read_one(text.as_str().unwrap_or_default(), id) {
            Ok(key) => list.usable.push(key),
            Err(reason) => list.skipped.push(SkippedKey { kid: Some(id.clone()), reason }),
        }
    }
    Ok(list)
}

fn is_pem(value: &Value) -> bool {
    value.as_str().is_some_and(|text| text.trim_start().starts_with("-----BEGIN "))
}

fn check_size(keys: usize) -> Result<(), String> {
    if keys > limits::KEYS_PER_SET {
        return Err(format!("the key set has more than {} keys", limits::KEYS_PER_SET));
    }
    Ok(())
}

fn read_key(jwk: &Claims, id: Option<String>) -> Result<Arc<Key>, String> {
    check_purpose(jwk)?;
    let certificate = jwk.list("x5c").next().and_then(|first| from_any_base64(&first));
    let material = match &certificate {
        Some(der) if jwk.get("n").is_none() && jwk.get("x").is_none() => {
            pem::from_der(der).map_err(|reason| format!("its x5c is unusable: {reason}"))?
        }
        _ => KeyMaterial::from_jwk(jwk)?,
    };
    let algorithm = match jwk.identifier(&["alg"]) {
        Some(name) => Some(Algorithm::of_key(&name).ok_or_else(|| {
            format!("its alg {name:.80?} is not a supported signature algorithm")
        })?),
        None => None,
    };
    // Only a name for the certificate: nothing is trusted because of SHA-1.
    let thumbprint = |member, hash| {
        let of_certificate = || Some(base64url(digest::digest(hash, certificate.as_ref()?)));
        jwk.string(member).map(String::from).or_else(of_certificate)
    };
    let label = KeyLabel {
        id,
        x5t: thumbprint("x5t", &digest::SHA1_FOR_LEGACY_USE_ONLY),
        x5t_s256: thumbprint("x5t#S256", &digest::SHA256),
        issuer: jwk.string("issuer").map(IssuerPattern::new),
        algorithm: algorithm.map(|algorithm| algorithm.name),
        thumbprint: material.thumbprint(),
        ..KeyLabel::default()
    };
    Ok(Key::new(label, VerifyingKey::public(&material, algorithm)?))
}

fn check_purpose(jwk: &Claims) -> Result<(), String> {
    if jwk.get("d").is_some() {
        return Err("its private half is published too, so anyone could sign with it".into());
    }
    // A SPIFFE bundle marks the keys for tokens as `jwt-svid`.
    let is_for_tokens =
        |purpose: &str| purpose.eq_ignore_ascii_case("sig") || purpose == "jwt-svid";
    if let Some(purpose) = jwk.identifier(&["use"]).filter(|found| !is_for_tokens(found)) {
        return Err(format!("its use is {purpose:.80?}, not \"sig\""));
    }
    let for_signatures =
        jwk.list("key_ops").any(|operation| operation == "verify" || operation == "sign");
    if !for_signatures && !jwk.items("key_ops").is_empty() {
        return Err("its key_ops do not include \"verify\"".into());
    }
    Ok(())
}
