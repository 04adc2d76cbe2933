//! Real key sets, discovery documents and RFC examples. They are not in the repository: these tests
//! read `$CLAIMGATE_TEST_DATA` or `../shared/data`, and skip where there is neither.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use super::source::max_age;
use super::{Discovery, jwks};
use crate::encoding::from_base64url;
use crate::tenant::issuer::IssuerPattern;
use crate::tenant::provider::Answer;
use crate::token::{Algorithm, Jws};

fn data(folder: &str) -> Option<PathBuf> {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data");
    let path =
        std::env::var_os("CLAIMGATE_TEST_DATA").map_or_else(beside, PathBuf::from).join(folder);
    if !path.is_dir() {
        eprintln!("skipped: this test needs the outside data in {}", path.display());
    }
    path.is_dir().then_some(path)
}

fn json(folder: &Path, name: &str) -> Map<String, Value> {
    serde_json::from_slice(&std::fs::read(folder.join(format!("{name}.json"))).unwrap()).unwrap()
}

#[test]
fn real_key_sets_give_all_their_signing_keys() {
    let Some(folder) = data("jwks") else { return };
    for (name, usable, skipped) in [
        ("auth0", 2, 0),
        ("battlenet", 2, 0),
        ("entra-v2-common", 9, 0),
        ("github-actions", 4, 0),
        ("google", 4, 0),
        ("keycloak", 1, 1),
        ("kubernetes", 2, 0),
        ("okta", 2, 0),
        ("pingfederate", 15, 4),
        ("shopify", 3, 0),
    ] {
        let keys = jwks::read(&json(&folder, name)).unwrap();
        assert_eq!(
            (keys.usable.len(), keys.skipped.len()),
            (usable, skipped),
            "{name}: {:?}",
            keys.skipped
        );
    }
}

#[test]
fn real_discovery_documents_are_read() {
    let Some(folder) = data("discovery") else { return };
    for path in crate::text_file::list(&folder, "json").unwrap() {
        let answer = Answer::canned(std::fs::read(&path).unwrap());
        let document = answer.claims().unwrap();
        let issuer = IssuerPattern::new(document.string("issuer").unwrap());
        let read = |issuer| {
            Discovery { url: String::new(), issuers: vec![issuer] }.read(
                &answer,
                &"https://a.example".parse().unwrap(),
                false,
            )
        };
        assert_eq!(
            read(issuer).unwrap().jwks_uri.unwrap().as_str(),
            document.string("jwks_uri").unwrap()
        );
        assert!(read(IssuerPattern::new("https://other.example")).is_err());
    }
}

#[test]
fn the_rfcs_signatures_verify_and_fail_when_changed() {
    let Some(folder) = data("conformance") else { return };
    for name in [
        "rfc7515-a2-rs256",
        "rfc7515-a3-es256",
        "rfc7515-a4-es512",
        "rfc7520-4.1-rs256",
        "rfc7520-4.2-ps384",
        "rfc7520-4.3-es512",
        "rfc8037-a4-eddsa",
    ] {
        let example = Value::Object(json(&folder, name));
        let (key, compact) = match example.get("input") {
            Some(input) => (&input["key"], &example["output"]["compact"]),
            None => (&example["key"], &example["compact"]),
        };
        let keys = jwks::read(key.as_object().unwrap()).unwrap();
        let (signed, signature) = compact.as_str().unwrap().rsplit_once('.').unwrap();
        let header: Value =
            serde_json::from_slice(&from_base64url(signed.split('.').next().unwrap()).unwrap())
                .unwrap();
        let algorithm = Algorithm::of_token(header["alg"].as_str().unwrap()).unwrap();
        let verifies = |message: &str| {
            keys.usable[0]
                .verifier
                .verify(algorithm, message.as_bytes(), &from_base64url(signature).unwrap())
                .is_some()
        };
        assert!(verifies(signed) && !verifies(&format!("{signed}A")), "{name}");
    }
    assert!(
        Jws::parse(json(&folder, "rfc7515-a5-unsecured")["compact"].as_str().unwrap()).is_err()
    );

    let example = json(&folder, "rfc7638-3.1-thumbprint");
    assert_eq!(
        jwks::read(example["key"].as_object().unwrap()).unwrap().usable[0].label.thumbprint,
        example["thumbprint"]
    );
}

#[test]
fn cache_control_gives_the_shortest_time_named() {
    for (header, seconds) in [
        ("public, Max-Age=600, must-revalidate", Some(600)),
        ("max-age=60, no-cache", Some(0)),
        ("private", None),
        ("max-age=x", None),
    ] {
        assert_eq!(max_age(header), seconds);
    }
}
