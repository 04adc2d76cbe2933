//! The demo's walk: real requests through the gateway, each with the answer that it must get.

use http::Method;
use http::header::AUTHORIZATION;
use serde_json::Value;
use url::Url;

use super::holder::Holder;
use super::{Demo, Failure};
use crate::base::provider_client::ProviderClient;
use crate::refusal::bearer::DPOP;

struct Step<'a> {
    title: &'a str,
    token: &'a str,
    /// Whose key signs a DPoP proof, if one is sent.
    holder: Option<&'a Holder>,
    request: (Method, &'a str),
    /// The status, and a member of the answer with its value.
    expected: (u16, &'a str, &'a str),
}

/// Whether every answer was the right one.
pub async fn walk(demo: &Demo) -> Result<bool, Failure> {
    let tokens = [(&demo.acme, "alice"), (&demo.acme, "bob"), (&demo.globex, "carol")];
    let [alice, bob, carol] = tokens.map(|(issuer, user)| issuer.token(user).unwrap_or_default());
    let (alices_laptop, thief) = (Holder::new()?, Holder::new()?);
    let bound = demo.acme.bound_token("alice", &alices_laptop.thumbprint).unwrap_or_default();
    let get = |path| (Method::GET, path);
    let (forbidden, revoked) = ((403, "code", "forbidden"), (401, "code", "token_revoked"));
    let steps = [
        Step {
            title: "Allowed: alice is in acme's finance group, which makes her an analyst.",
            token: &alice,
            holder: None,
            request: get("/orgs/acme/reports/q3"),
            expected: (200, "caller", "acme:alice"),
        },
        Step {
            title: "Denied: bob is in sales, and no policy lets him read reports.",
            token: &bob,
            holder: None,
            request: get("/orgs/acme/reports/q3"),
            expected: forbidden,
        },
        Step {
            title: "Another tenant: carol's token is from globex's issuer, and opens globex's reports...",
            token: &carol,
            holder: None,
            request: get("/orgs/globex/reports/q3"),
            expected: (200, "caller", "globex:carol"),
        },
        Step {
            title: "...but not acme's, though she is an analyst too.",
            token: &carol,
            holder: None,
            request: get("/orgs/acme/reports/q3"),
            expected: forbidden,
        },
        Step {
            title: "A bound token: alice's laptop proves with each request that it holds the token's key (DPoP).",
            token: &bound,
            holder: Some(&alices_laptop),
            request: get("/orgs/acme/reports/q3"),
            expected: (200, "caller", "acme:alice"),
        },
        Step {
            title: "A thief has copied that token, but not the key, and gets nothing.",
            token: &bound,
            holder: Some(&thief),
            request: get("/orgs/acme/reports/q3"),
            expected: (401, "code", "proof_invalid"),
        },
        Step {
            title: "Revocation: alice ends all her access with one call.",
            token: &alice,
            holder: None,
            request: (Method::DELETE, "/_auth/grants"),
            expected: (200, "subject", "alice"),
        },
        Step {
            title: "Her token has an hour left, and is refused from now on.",
            token: &alice,
            holder: None,
            request: get("/orgs/acme/reports/q3"),
            expected: revoked,
        },
    ];

    println!(
        "Gateway  {}\nacme     {}\nglobex   {}",
        demo.gateway_url, demo.acme.url, demo.globex.url
    );
    let (client, mut all_right) = (ProviderClient::default(), true);
    for (
        number,
        Step { title, token, holder, request: (method, path), expected: (status, member, value) },
    ) in (1..).zip(steps)
    {
        println!("\n{number}. {title}\n   {method} {path}");
        let url = Url::parse(&demo.gateway_url)?.join(path)?;
        let proof = holder.map(|holder| holder.proof(&method, &url, token)).transpose()?;
        let authorise = |request: reqwest::RequestBuilder| match proof {
            Some(proof) => {
                request.header(AUTHORIZATION, format!("DPoP {token}")).header(DPOP, proof)
            }
            None => request.bearer_auth(token),
        };
        let answer = client.call(method, &url, authorise).await?;
        let body = Value::Object(answer.json()?);
        // The first answer shows the internal token in full.
        let shown = if number == 1 { format!("{body:#}") } else { brief(&body).to_string() };
        println!("   {}\n   {}", answer.status, shown.replace('\n', "\n   "));
        if answer.status != status || body[member] != value {
            println!("   WRONG: expected {status} with {member} = {value:?}");
            all_right = false;
        }
    }
    Ok(all_right)
}

fn brief(body: &Value) -> Value {
    let is_shown =
        |name: &str| !["internal_token", "type", "title", "status", "request_id"].contains(&name);
    body.as_object()
        .into_iter()
        .flatten()
        .filter(|(name, _)| is_shown(name))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

pub fn print_suggestions(demo: &Demo) {
    let (gateway, acme, globex) = (&demo.gateway_url, &demo.acme.url, &demo.globex.url);
    let console = &demo.console_url;
    println!(
        "
The console shows who gets in, who does not, and why. The demo sends it a little traffic:

  {console}

Open {gateway}/ to log in with a browser, or try it in another terminal:

  TOKEN=$(curl -s {acme}/token/bob)   # or {globex}/token/carol
  curl -H \"Authorization: Bearer $TOKEN\" {gateway}/orders/7
  curl -H \"Authorization: Bearer $TOKEN\" {gateway}/_auth/me
  curl -H \"Authorization: Bearer $TOKEN\" -X POST {gateway}/_auth/logout
  curl -H \"Authorization: Bearer $TOKEN\" {gateway}/orders/7

Ctrl-C stops the demo."
    );
}
