//! Real key sets, discovery documents and RFC examples. They are not in the repository: these tests
//! read the folder `$CLAIMGATE_TEST_DATA`, and tests/run runs them only if that is there.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use super::{Discovery, jwks};
use crate::base::encoding::from_base64url;
use crate::base::provider_client::Answer;
use crate::tenant::issuer::IssuerPattern;
use crate::token::{Algorithm, Claims, Jws};

fn data(folder: &str) -> PathBuf {
    let root = std::env::var_os("CLAIMGATE_TEST_DATA")
        .expect("CLAIMGATE_TEST_DATA names the outside data");
    Path::new(&root).join(folder)
}

fn json(folder: &Path, name: &str) -> Map<String, Value> {
    serde_json::from_slice(&std::fs::read(folder.join(format!("{name}.json"))).unwrap()).unwrap()
}

#[test]
#[ignore = "needs outside data in $CLAIMGATE_TEST_DATA"]
fn real_key_sets_give_all_their_signing_keys() {
    let folder = data("jwks");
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
#[ignore = "needs outside data in $CLAIMGATE_TEST_DATA"]
fn real_discovery_documents_are_read() {
    let folder = data("discovery");
    for path in crate::files::text_file::list(&folder, "json").unwrap() {
        let answer = Answer::canned(std::fs::read(&path).unwrap());
        let document = answer.json().map(Claims::new).unwrap();
        let issuer = IssuerPattern::new(document.string("issuer").unwrap());
        let read = |issuer| {
            Discovery { url: String::new(), issuers: vec![issuer], jwks_url: None }.read(
                &answer,
                &"https://a.example".parse().unwrap(),
                false,
            )
        };
        assert_eq!(
            read(issuer).unwrap().url_of(super::Endpoint::Keys).unwrap().as_str(),
            document.string("jwks_uri").unwrap()
        );
        assert!(read(IssuerPattern::new("https://other.example")).is_err());
    }
}

#[test]
#[ignore = "needs outside data in $CLAIMGATE_TEST_DATA"]
fn the_rfcs_signatures_verify_and_fail_when_changed() {
    let folder = data("conformance");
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
