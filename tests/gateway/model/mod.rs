//! Seeded random sequences of requests, streams, revocations, changes of the settings, rotations and
//! kills, on the built binary. After each step, every credential and stream is held against
//! `reference`. `CLAIMGATE_SEED` picks another sequence.

mod reference;
mod revoking;

use std::collections::BTreeSet;

use fastrand::Rng;

use self::reference::{Credential, Groups, Kind, Reference, Settings};
use crate::support::*;

const STEPS: usize = 160;
const CREDENTIALS_KEPT: usize = 8;
const USERS: usize = 4;

struct Run {
    world: World,
    /// A further process on the same store, which may learn of a revocation a little later.
    replica: Gateway,
    logins: LoginProvider,
    fixed_settings: String,
    signers: Vec<Signer>,
    reference: Reference,
    held: Vec<Held>,
    random: Rng,
    /// Nothing is issued in the second of a revocation, which covers all of that second.
    last_revoked_at: i64,
    steps: Vec<String>,
    /// What has happened at least once, so that a run which tests nothing fails.
    covered: BTreeSet<&'static str>,
}

/// A credential as a client has it.
struct Held {
    credential: Credential,
    /// The token, or the `Cookie` header.
    secret: String,
    streams: Vec<Socket>,
}

#[tokio::test]
async fn the_gateway_agrees_with_a_plain_reference() {
    Run::start("").await.run(0).await;
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn replicas_on_redis_agree_with_a_plain_reference() {
    let redis = RedisServer::start("").await;
    Run::start(&shared_store(&redis)).await.run(1000).await;
}

/// One user's `sub` is the next one's subject, so that mixing the two up shows.
fn names_of(user: usize) -> Value {
    json!({ "sub": format!("u{}", (user + 1) % USERS), "employee_id": format!("u{user}") })
}

impl Run {
    async fn start(store: &str) -> Self {
        let stage = Stage::new().await;
        let logins = LoginProvider::add_to(&stage.provider);
        let signers = vec![stage.provider.signer.clone(), Signer::new("ES256", "1")];
        stage.provider.publish(&signers.iter().map(Signer::jwk).collect::<Vec<_>>());
        let fixed_settings = format!(
            "{store}{CLIENT}{UPSTREAM}{BY_POLICY}[upstreams.echo]\nurl = \"{}\"\n[routes.stream]\npath = \"/stream\"\nupstream = \"echo\"\n",
            echo_server().await
        );
        let reference = Reference::new();
        let settings = write_policies(&stage.site, &fixed_settings, &reference.settings);
        let world = stage.start(&settings).await;
        Self {
            replica: world.site.serve().await,
            world,
            logins,
            fixed_settings,
            signers,
            reference,
            held: Vec::new(),
            random: Rng::with_seed(0),
            last_revoked_at: 0,
            steps: Vec::new(),
            covered: BTreeSet::new(),
        }
    }

    async fn run(mut self, offset: u64) {
        self.random
            .seed(offset + std::env::var("CLAIMGATE_SEED").map_or(1, |seed| seed.parse().unwrap()));
        for _ in 0..STEPS {
            let mut may_lag = false;
            let is_broken = !self.reference.settings.trusts_the_issuer;
            match self.random.u8(..20) {
                _ if is_broken => self.change_settings().await,
                _ if self.allowed().len() < 3 => self.issue().await,
                0..3 => self.issue().await,
                3..7 => self.open_streams().await,
                7..13 => may_lag = self.revoke().await,
                13..17 => self.change_settings().await,
                17 => self.rotate().await,
                _ => self.kill_and_restart().await,
            }
            self.compare(may_lag).await;
        }
        let expected = [
            "access token",
            "ID token",
            "login",
            "stream cut",
            "stream kept",
            "rotation",
            "kill",
            "revocation",
        ];
        assert_eq!(self.covered, expected.into());
    }

    fn allowed(&self) -> Vec<usize> {
        (0..self.held.len())
            .filter(|index| self.reference.allows(&self.held[*index].credential))
            .collect()
    }

    async fn issue(&mut self) {
        eventually("the next second", async || now() > self.last_revoked_at).await;
        let random = &mut self.random;
        let may_log_in = self.reference.settings.tenant == "acme";
        let kind = [Kind::AccessToken, Kind::AccessToken, Kind::IdToken, Kind::Login]
            [random.usize(..3 + usize::from(may_log_in))];
        let user = random.usize(..USERS);
        let (groups, spelt) = [
            (Groups::Staff, json!(["staff"])),
            (Groups::Staff, json!(null)),
            (Groups::Staff, json!("staff")),
            (Groups::Contractors, json!(["contractors"])),
            (Groups::Contractors, json!(r#"["staff", "contractors"]"#)),
            (Groups::Unreadable, json!([{ "name": "contractors" }])),
        ][random.usize(..6)]
        .clone();
        let credential = Credential {
            serial: self.reference.next_serial(),
            kind,
            user,
            key: if kind == Kind::Login {
                0
            } else {
                self.reference.published_keys[random.usize(..2)]
            },
            session: random.bool().then(|| format!("{user}-{}", random.u8(..2))),
            client: match kind {
                Kind::AccessToken => ["app", "tool"][random.usize(..2)],
                Kind::IdToken => "spa",
                Kind::Login => "web",
            },
            groups,
            has_expired: kind != Kind::Login && random.u8(..10) == 0,
        };
        let claims = merged(names_of(user), json!({ "groups": spelt, "sid": credential.session }));
        let secret = match kind {
            Kind::Login => {
                self.logins.script().id_claims = claims;
                self.world.logged_in().await.cookie_header()
            }
            _ => self.sign(&credential, claims),
        };
        self.steps.push(format!("issue {credential:?}"));
        self.held.push(Held { credential, secret, streams: Vec::new() });
        if self.held.len() > CREDENTIALS_KEPT {
            self.held.remove(0);
        }
    }

    fn sign(&mut self, credential: &Credential, claims: Value) -> String {
        let mut claims = self.world.provider.claims(claims);
        claims["uti"] = credential.serial.into();
        claims[if credential.kind == Kind::IdToken { "aud" } else { "azp" }] =
            credential.client.into();
        let expires_at = now() + if credential.has_expired { -3600 } else { 3600 };
        claims["exp"] = (expires_at * [1, 1000][self.random.usize(..2)]).into();
        if self.random.bool() {
            claims = merged(claims, json!({ "iat": null, "nbf": now() }));
        }
        self.signers[credential.key].sign(&claims)
    }

    async fn open_streams(&mut self) {
        for index in self.allowed() {
            let held = &mut self.held[index];
            let gateway = if self.random.bool() { &self.world.gateway } else { &self.replica };
            if held.credential.kind != Kind::IdToken && held.streams.is_empty() {
                let (name, value) = held.header();
                let headers = [(name, &*value), ("sec-fetch-site", "same-origin")];
                held.streams.push(Socket::open(gateway, "/stream", &headers).await.unwrap());
            }
        }
        self.steps.push("open streams".into());
    }

    async fn change_settings(&mut self) {
        let settings = &mut self.reference.settings;
        let tenant_before = settings.tenant;
        match self.random.u8(..6) {
            _ if !settings.trusts_the_issuer => settings.trusts_the_issuer = true,
            _ if settings.tenant != "acme" => settings.tenant = "acme",
            0 => settings.trusts_the_issuer = false,
            1 => settings.tenant = "renamed",
            2 | 3 => settings.token_id = if settings.token_id == "jti" { "uti" } else { "jti" },
            _ => settings.forbids_contractors ^= true,
        }
        self.steps.push(format!("{settings:?}"));
        self.world.configure(&write_policies(&self.world.site, &self.fixed_settings, settings));
        tokio::join!(self.world.gateway.reload(), self.replica.reload());
        if settings.tenant != tenant_before {
            // Their backend knows their callers by the old name.
            for mut stream in self.held.iter_mut().flat_map(|held| held.streams.drain(..)) {
                assert!(
                    stream.is_closed_by_the_gateway().await,
                    "a stream outlived its tenant's name: {:#?}",
                    self.steps
                );
            }
        }
    }

    /// The first key stays, since the logins are signed with it.
    async fn rotate(&mut self) {
        let old = std::mem::replace(&mut self.reference.published_keys[1], self.signers.len());
        self.signers.push(Signer::new("ES256", &self.signers.len().to_string()));
        self.world.provider.publish(&[self.signers[0].jwk(), self.signers.last().unwrap().jwk()]);
        let probe = self.signers[old].sign(&self.world.provider.claims(json!({})));
        for gateway in [&self.world.gateway, &self.replica] {
            gateway.comes_to(&probe, "key_unknown").await;
        }
        self.steps.push(format!("withdraw key {old}"));
        self.covered.insert("rotation");
    }

    /// Of SQLite's files, only the database is left to the new processes.
    async fn kill_and_restart(&mut self) {
        tokio::join!(self.world.gateway.kill(), self.replica.kill());
        for name in ["data/claimgate.db-wal", "data/claimgate.db-shm"] {
            let _ = std::fs::remove_file(self.world.site.path(name));
        }
        (self.world.gateway, self.replica) =
            tokio::join!(self.world.site.serve(), self.world.site.serve());
        self.held.iter_mut().for_each(|held| held.streams.clear());
        self.steps.push("kill and restart".into());
        self.covered.insert("kill");
    }

    /// With `may_lag`, the last step was a command's, which the gateway too learns of by the store.
    async fn compare(&mut self, may_lag: bool) {
        for held in &mut self.held {
            let expected = self.reference.allows(&held.credential);
            let disagreement =
                format!("{:?} should get {expected} after {:#?}", held.credential, self.steps);
            for (gateway, may_lag) in [(&self.world.gateway, may_lag), (&self.replica, true)] {
                if may_lag && !expected {
                    eventually(&disagreement, async || !held.gets_in(gateway).await).await;
                } else {
                    assert_eq!(held.gets_in(gateway).await, expected, "{disagreement}");
                }
            }
            for stream in &mut held.streams {
                let agrees = if expected {
                    stream.echoes().await
                } else {
                    stream.is_closed_by_the_gateway().await
                };
                assert!(agrees, "the stream of {disagreement}");
                self.covered.insert(if expected { "stream kept" } else { "stream cut" });
            }
            if !expected {
                held.streams.clear();
                continue;
            }
            self.covered.insert(match held.credential.kind {
                Kind::AccessToken => "access token",
                Kind::IdToken => "ID token",
                Kind::Login => "login",
            });
        }
    }
}

impl Held {
    fn header(&self) -> (&'static str, String) {
        match self.credential.kind {
            Kind::Login => ("cookie", self.secret.clone()),
            _ => ("authorization", format!("Bearer {}", self.secret)),
        }
    }

    async fn call(&self, gateway: &Gateway, method: &str, path: &str) -> Reply {
        let (name, value) = self.header();
        gateway
            .request(method, path)
            .header(name, value)
            .header("sec-fetch-site", "same-origin")
            .reply()
            .await
    }

    async fn gets_in(&self, gateway: &Gateway) -> bool {
        let reply = match self.credential.kind {
            Kind::IdToken => gateway.exchange_id_token(&self.secret).await,
            _ => self.call(gateway, "GET", "/").await,
        };
        assert!(reply.status < 500, "{reply:?}");
        reply.status == 200
    }
}

/// Gives the text of the settings that go with them.
fn write_policies(site: &Site, fixed: &str, settings: &Settings) -> String {
    let Settings { tenant, token_id, .. } = settings;
    let forbid =
        format!("forbid (principal in Group::\"{tenant}:contractors\", action, resource);");
    let forbid = if settings.forbids_contractors { &forbid } else { "" };
    site.write("policies/a.cedar", format!("permit (principal, action, resource); {forbid}"));
    let issuer = if settings.trusts_the_issuer { "$issuer" } else { "https://other.example" };
    format!(
        r#"{fixed}
        [tenants.{tenant}]
        issuer = "{issuer}"
        audience = "api"
        id_token_audience = "spa"
        jwks_url = "$issuer/keys"
        key_refresh_max = 1
        claims = {{ subject = "employee_id", token_id = "{token_id}" }}
        login = {{ client_id = "web", client_auth = "none", authorization_url = "$issuer/authorization", token_url = "$issuer/token" }}"#
    )
}
