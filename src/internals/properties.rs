//! Properties over many seeded random cases. `CLAIMGATE_SEED` picks others.

use std::collections::HashSet;
use std::path::Path;

use fastrand::Rng;
use http::Method;
use percent_encoding::percent_decode_str;

use super::fixture::{Fixture, READERS_MAY_GET, admit, claims, headers_with, new_key};
use crate::base::clock;
use crate::config::Config;
use crate::files::text_file::TextFile;
use crate::grant::{Revocation, Target};
use crate::policy::normalise;
use crate::refusal::Code;
use crate::token::SigningAlgorithm;

const PATH: &str = "/orders/7";

fn random() -> Rng {
    Rng::with_seed(std::env::var("CLAIMGATE_SEED").map_or(1, |seed| seed.parse().unwrap()))
}

#[tokio::test]
async fn no_change_to_a_tokens_signed_bytes_is_accepted() {
    const ALPHABET: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_.=+/";
    let mut random = random();
    for (_, algorithm) in SigningAlgorithm::ALL {
        let (key, now) = (new_key(algorithm), clock::now());
        let (fixture, token) =
            (Fixture::new(&[&key]).await, key.sign(&claims("alice", now)).unwrap());
        assert!(admit(&fixture.gate, &Method::GET, PATH, &headers_with(&token), now).await.is_ok());
        for (at, kind) in (0..=token.rfind('.').unwrap()).flat_map(|at| [(at, 0), (at, 1), (at, 2)])
        {
            let (mut changed, other) =
                (token.clone(), char::from(ALPHABET[random.usize(..ALPHABET.len())]));
            match kind {
                0 => changed.replace_range(at..=at, &other.to_string()),
                1 => changed.insert(at, other),
                _ => drop(changed.remove(at)),
            }
            assert_eq!(
                admit(&fixture.gate, &Method::GET, PATH, &headers_with(&changed), now)
                    .await
                    .is_ok(),
                changed == token,
                "{changed}"
            );
        }
    }
}

const PATTERNS: [&str; 6] = [
    "/admin/users",
    "/admin/{*rest}",
    "/files/secrets",
    "/files/{name}",
    "/files/{*rest}",
    "/{*rest}",
];

/// What one or another backend does to a path, written without the gateway's code.
const READINGS: [fn(&str) -> String; 9] = [
    |path| percent_decode_str(path).decode_utf8_lossy().into(),
    |path| path.replace('\\', "/"),
    |path| {
        path.split('/')
            .map(|segment| segment.split(';').next().unwrap())
            .collect::<Vec<_>>()
            .join("/")
    },
    |path| path.split(['?', '#']).next().unwrap().into(),
    |path| path.replace("//", "/"),
    |path| {
        path.split('/')
            .map(
                |segment| {
                    if segment == ".." { segment } else { segment.trim().trim_end_matches('.') }
                },
            )
            .collect::<Vec<_>>()
            .join("/")
    },
    |path| {
        let mut kept = Vec::new();
        for segment in path.split('/').skip(1).filter(|segment| *segment != ".") {
            if segment == ".." {
                kept.pop();
            } else {
                kept.push(segment);
            }
        }
        format!("/{}", kept.join("/"))
    },
    |path| path.to_uppercase().to_lowercase(),
    |path| path.strip_suffix('/').filter(|rest| !rest.is_empty()).unwrap_or(path).into(),
];

/// A backend's router: the first pattern that fits to the letter.
fn backends_route(path: &str) -> Option<&'static str> {
    let fits =
        |pattern: &&str| match (pattern.strip_suffix("/{*rest}"), pattern.strip_suffix("{name}")) {
            (Some(prefix), _) => path
                .strip_prefix(prefix)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/')),
            (_, Some(prefix)) => path
                .strip_prefix(prefix)
                .is_some_and(|name| !name.is_empty() && !name.contains('/')),
            _ => path == *pattern,
        };
    PATTERNS.into_iter().find(fits)
}

#[test]
fn a_forwarded_path_is_normal_and_picks_the_same_route_under_every_reading() {
    forwarded_paths_pick_the_same_route(false);
}

#[test]
fn a_verbatim_path_is_unchanged_and_picks_the_same_route_under_every_reading() {
    forwarded_paths_pick_the_same_route(true);
}

fn forwarded_paths_pick_the_same_route(verbatim: bool) {
    const PIECES: [&str; 32] = [
        "/",
        "/",
        "/",
        "/",
        "/admin",
        "/files",
        "/users",
        "/secrets",
        "admin",
        "x",
        "/ADMIN",
        "/Secrets",
        "/%61dmin",
        "/%2561dmin",
        "/%C5%BFecrets",
        ".",
        "..",
        "%2e",
        "%252e",
        "%2f",
        "%252F",
        "\\",
        "%5c",
        ";",
        "%3B",
        "%3F",
        "%23",
        "%20",
        "%00",
        "%",
        "+",
        "é",
    ];
    let route = |(n, pattern)| {
        format!(
            "[routes.r{n}]\npath = '{pattern}'\nupstream = 'u'\nallow = 'anyone'\nverbatim_path = {verbatim}\n"
        )
    };
    let settings = format!(
        "upstreams.u.url = 'http://127.0.0.1:1'\n{}",
        PATTERNS.into_iter().enumerate().map(route).collect::<String>()
    );
    let config = Config::read(
        &TextFile::decode(Path::new("none/claimgate.toml"), settings.as_bytes()).unwrap(),
    )
    .unwrap();
    let (mut random, mut reached) = (random(), HashSet::new());
    let mut only_verbatim = 0;
    for _ in 0..40_000 {
        let path: String =
            (0..random.usize(1..6)).map(|_| PIECES[random.usize(..PIECES.len())]).collect();
        super::fuzz::path(path.as_bytes());
        let Ok(routed) = config.route_table.route(&Method::GET, "", &path) else { continue };
        let (route, forwarded) = (routed.route, routed.path);
        if verbatim {
            assert_eq!(forwarded, path);
            only_verbatim += usize::from(normalise(&path).is_err());
        } else {
            assert_eq!(Ok(&forwarded), normalise(&path).as_ref());
        }
        reached.insert(route.index);
        for _ in 0..20 {
            let read = (0..random.usize(..7)).fold(forwarded.to_string(), |path, _| {
                READINGS[random.usize(..READINGS.len())](&path)
            });
            assert_eq!(
                backends_route(&read),
                Some(route.pattern.written.as_str()),
                "{path} went on as {forwarded}, and was read as {read}"
            );
        }
    }
    assert_eq!((reached.len(), only_verbatim > 100), (PATTERNS.len(), verbatim));
}

#[tokio::test]
async fn the_cached_pipeline_agrees_with_an_uncached_one() {
    const POLICIES: [&str; 5] = [
        r#"permit (principal, action, resource) when { principal in Role::"reader" && principal.scopes.contains("a") || principal.client == "b" };"#,
        r#"permit (principal in Group::"acme:g", action, resource); permit (principal, action, resource) when { [principal].contains(principal) && {p: principal}.p.subject == "2" };"#,
        READERS_MAY_GET,
        r#"permit (principal, action, resource) when { context.params.id == principal.subject };"#,
        r#"permit (principal, action, resource); forbid (principal == User::"acme:1", action, resource) when { context.path like "*2" };"#,
    ];
    let keys = [(); 3].map(|()| new_key(SigningAlgorithm::EdDSA));
    let (mut random, mut fixture) = (random(), Fixture::new(&keys.each_ref()).await);
    fixture.publish(&keys.each_ref()).await;
    // Keys count by the real clock, so the moving one starts in the past.
    let (mut now, mut tokens, mut outcomes) =
        (clock::now() - 1_000_000, Vec::new(), HashSet::new());
    for _ in 0..1500 {
        let user = random.u8(..3).to_string();
        match random.u8(..40) {
            0..4 => {
                let mut claims = claims(&user, now + random.i64(-20..60));
                (claims["exp"], claims["jti"]) =
                    ((now + random.i64(0..300)).into(), tokens.len().to_string().into());
                for (name, value) in
                    [("roles", "reader"), ("scope", "a"), ("client_id", "b"), ("groups", "g")]
                {
                    claims[name] = if random.bool() { value } else { "other" }.into();
                }
                tokens.push((keys[random.usize(..3)].sign(&claims).unwrap(), user));
            }
            4..8 => now += random.i64(-5..30),
            8 => {
                let number = tokens.len().saturating_sub(random.usize(1..6));
                let subject = tokens.get(number).map_or("", |(_, subject)| subject);
                let token =
                    Target::Token { tenant: "acme", subject, id: &format!("id:{number}") }.mark();
                let target = if random.bool() {
                    token
                } else {
                    Target::User { tenant: "acme", subject: &user }.mark()
                };
                fixture
                    .gate
                    .registry
                    .revocations
                    .apply([Revocation::of_all_issued_until(target, now, None)]);
            }
            9 => {
                fixture
                    .publish(
                        &keys
                            .iter()
                            .skip(random.usize(..2))
                            .take(random.usize(2..4))
                            .collect::<Vec<_>>(),
                    )
                    .await
            }
            10 if random.bool() => fixture.set_policies(POLICIES[random.usize(..POLICIES.len())]),
            _ => {
                let Some((token, _)) = tokens.get(tokens.len().saturating_sub(random.usize(1..6)))
                else {
                    continue;
                };
                let method = &[Method::GET, Method::PUT][random.usize(..2)];
                let path = format!("/orders/{user}");
                let (headers, uncached) = (headers_with(token), fixture.reloaded());
                let outcome = admit(&fixture.gate, method, &path, &headers, now).await;
                assert_eq!(
                    outcome.as_ref().err(),
                    admit(&uncached, method, &path, &headers, now).await.as_ref().err(),
                    "{token} at {now}"
                );
                outcomes.insert(outcome.as_ref().err().map(|code| code.name()));
                if let Ok(admission) = outcome {
                    let minted = admission
                        .upstream_authorization(&fixture.minter, now)
                        .await
                        .unwrap()
                        .unwrap();
                    let claims = fixture
                        .minter
                        .verify(&minted.to_str().unwrap()["Bearer ".len()..], now)
                        .unwrap()
                        .unwrap();
                    assert!(
                        claims.iat <= now
                            && claims.exp
                                <= admission.permit.identity().unwrap().lifetime().refused_from
                    );
                }
            }
        }
    }
    let expected = [
        Code::Forbidden,
        Code::TokenExpired,
        Code::TokenNotYetValid,
        Code::TokenRevoked,
        Code::KeyUnknown,
    ];
    assert_eq!(outcomes, expected.iter().map(|code| Some(code.name())).chain([None]).collect());
    assert!(fixture.gate.cache_counts.hits.total() > 100);
}

#[test]
fn the_fuzz_targets_pass_on_their_seeds() {
    use super::fuzz::{
        certificate_header, cookie, forwarded_headers, key_set, path, proof, settings, signal,
        token,
    };
    let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds");
    for folder in std::fs::read_dir(seeds).unwrap() {
        for seed in std::fs::read_dir(folder.unwrap().path()).unwrap() {
            let bytes = std::fs::read(seed.unwrap().path()).unwrap();
            [
                certificate_header,
                cookie,
                forwarded_headers,
                key_set,
                path,
                proof,
                settings,
                signal,
                token,
            ]
            .iter()
            .for_each(|target| target(&bytes));
        }
    }
}
