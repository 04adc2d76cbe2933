//! Reads a JWK set one key at a time, so that an odd key costs only itself.

use std::sync::Arc;

use aws_lc_rs::digest;
use serde_json::{Map, Value};

use super::pem;
use super::published::{Key, KeyLabel, KeyList, SkippedKey};
use crate::base::encoding::{base64url, from_any_base64};
use crate::base::limits;
use crate::tenant::issuer::IssuerPattern;
use crate::token::{Algorithm, Claims, Curve, KeyMaterial, VerifyingKey};

pub fn read(document: &Map<String, Value>) -> Result<KeyList, String> {
    let lone_key;
    let members = match document.get("keys") {
        Some(Value::Array(members)) => members.as_slice(),
        // Some serialisers write an empty set so.
        Some(Value::Null) => &[],
        None if document.is_empty() => &[],
        None if document.contains_key("kty") => {
            lone_key = [Value::Object(document.clone())];
            &lone_key
        }
        _ => return Err("it is not a key set: there is no `keys` list".into()),
    };
    if members.len() > limits::KEYS_PER_SET {
        return Err(format!("the key set has more than {} keys", limits::KEYS_PER_SET));
    }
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

fn read_key(jwk: &Claims, id: Option<String>) -> Result<Arc<Key>, String> {
    check_purpose(jwk)?;
    let certificate = jwk.list("x5c").next().and_then(|first| from_any_base64(&first));
    let material = match &certificate {
        Some(der) if jwk.get("n").is_none() && jwk.get("x").is_none() => {
            pem::from_der(der).map_err(|reason| format!("its x5c is unusable: {reason}"))?
        }
        _ => numbers(jwk)?,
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
    };
    Ok(Key::new(label, VerifyingKey::public(&material, algorithm)?))
}

fn check_purpose(jwk: &Claims) -> Result<(), String> {
    if jwk.get("d").is_some() {
        return Err("its private half is published too, so anyone could sign with it".into());
    }
    if let Some(purpose) =
        jwk.identifier(&["use"]).filter(|found| !found.eq_ignore_ascii_case("sig"))
    {
        return Err(format!("its use is {purpose:.80?}, not \"sig\""));
    }
    let for_signatures =
        jwk.list("key_ops").any(|operation| operation == "verify" || operation == "sign");
    if !for_signatures && !jwk.items("key_ops").is_empty() {
        return Err("its key_ops do not include \"verify\"".into());
    }
    Ok(())
}

fn numbers(jwk: &Claims) -> Result<KeyMaterial, String> {
    let number = |name: &str| {
        let bytes = jwk.string(name).and_then(from_any_base64);
        bytes.ok_or_else(|| format!("its `{name}` is missing or not base64"))
    };
    let key_type = jwk.string("kty").ok_or("it has no kty")?;
    match key_type.to_ascii_uppercase().as_str() {
        "RSA" => Ok(KeyMaterial::rsa(&number("n")?, &number("e")?)),
        "EC" | "OKP" => match jwk.string("crv").and_then(Curve::named) {
            Some(curve @ Curve::Ed25519) => Ok(KeyMaterial::Point { curve, point: number("x")? }),
            Some(curve) => KeyMaterial::ec(curve, &number("x")?, &number("y")?)
                .ok_or_else(|| format!("its coordinates are too long for {}", curve.name())),
            None => {
                Err(format!("its curve {:.80} is not supported for signatures", jwk.show("crv")))
            }
        },
        "OCT" => Err("it is a shared secret, and those count only as a tenant's `secret`".into()),
        _ => Err(format!("its kty {key_type:.80?} is not supported")),
    }
}
