//! `claimgate init`.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};

use super::{Failure, Outcome, Result, report};
use crate::config::Config;
use crate::files::text_file::TextFile;
use crate::tenant::preset::Preset;

/// The arguments of `claimgate init`.
#[derive(clap::Args)]
pub struct Arguments {
    /// A preset, such as keycloak, entra or auth0
    #[arg(long, default_value = "generic")]
    provider: String,
    /// The `iss` of the provider's tokens
    #[arg(long, value_name = "URL")]
    issuer: String,
    /// The `aud` of tokens that are meant for your API
    #[arg(long)]
    audience: String,
    /// Your backend
    #[arg(long, value_name = "URL")]
    upstream: String,
    /// A claim that tokens must have; github-actions needs one, such as repository=owner/name
    #[arg(long, value_name = "CLAIM=VALUE", value_parser = claim_and_value)]
    require: Vec<(String, String)>,
    /// For an issuer with {tenant}: a value to admit
    #[arg(long, value_name = "VALUE")]
    allowed: Vec<String>,
    /// The issuer's discovery document, if it is not at the usual place
    #[arg(long, value_name = "URL")]
    discovery_url: Option<String>,
}

const POLICY: &str = r#"// Every caller with a valid token may use the API. To narrow that, name a role:
//   permit (principal in Role::"admin", action, resource == Route::"api");
permit (principal, action, resource == Route::"api");
"#;

pub fn run(settings_path: &Path, arguments: &Arguments) -> Result {
    let policies = settings_path.with_file_name("policies");
    let (settings, cases) = (settings(arguments), cases(arguments));
    let files: [(PathBuf, &str); 3] = [
        (settings_path.to_owned(), &settings),
        (policies.join("api.cedar"), POLICY),
        (policies.join("tests/api.toml"), &cases),
    ];
    if let Some((path, _)) = files.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
        return Err(Failure::Runtime(format!(
            "{} exists already; nothing was written",
            path.display()
        )));
    }
    Config::read(&TextFile::decode(settings_path, settings.as_bytes())?).map_err(|fault| {
        Failure::Usage(format!("these arguments would make settings that do not load; nothing was written\n{fault}\n  (`claimgate init --help` has a flag for each setting)"))
    })?;
    for (path, text) in files {
        create(&path, text).map_err(|error| {
            Failure::Runtime(format!("cannot write {}: {error}", path.display()))
        })?;
        report(format!("wrote {}", path.display()));
    }
    report("Next: `claimgate check`, then `claimgate serve`.");
    Ok(Outcome::Done)
}

fn settings(arguments: &Arguments) -> String {
    let provider = Preset::named(&arguments.provider)
        .map_or(arguments.provider.as_str(), |preset| preset.name);
    let mut tenant =
        [("provider", provider), ("issuer", &arguments.issuer), ("audience", &arguments.audience)]
            .into_iter()
            .chain(arguments.discovery_url.as_deref().map(|url| ("discovery_url", url)))
            .map(|(key, value)| format!("{key} = {}\n", quoted(value)))
            .collect::<String>();
    if !arguments.allowed.is_empty() {
        tenant += &format!("allowed = {}\n", toml::Value::from(arguments.allowed.clone()));
    }
    if !arguments.require.is_empty() {
        let mut required = std::collections::BTreeMap::<_, Vec<_>>::new();
        for (claim, value) in arguments.require.iter().cloned() {
            required.entry(claim).or_default().push(value);
        }
        tenant += &format!("require = {}\n", toml::Value::from(required));
    }
    format!(
        r#"listen = "127.0.0.1:8080"
# public_url = "https://api.example.com"   # as clients and backends reach the gateway

[tenants.main]
{tenant}
[upstreams.api]
url = {}
preserve_host = true   # so that its redirects, links and CSRF checks use the public address

# The policies in policies/ decide who may use this route.
[routes.api]
path = "/{{*rest}}"
upstream = "api"
"#,
        quoted(&arguments.upstream)
    )
}

fn cases(arguments: &Arguments) -> String {
    let subject = Preset::named(&arguments.provider)
        .and_then(|preset| preset.subject.first())
        .unwrap_or(&"sub");
    let tenant = arguments
        .allowed
        .first()
        .map_or("main".into(), |value| format!("main.{}", value.replace('*', "example")));
    format!(
        r#"[[case]]
name = "a caller with a token gets in"
tenant = "{tenant}"
claims = {{ {subject} = "user-1" }}
request = {{ method = "GET", path = "/" }}
expect = "allow"

[[case]]
name = "a caller without one does not"
request = {{ method = "GET", path = "/" }}
expect = "deny"
"#
    )
}

fn quoted(text: &str) -> toml::Value {
    text.trim().into()
}

fn claim_and_value(argument: &str) -> std::result::Result<(String, String), &'static str> {
    argument
        .split_once('=')
        .map(|(claim, value)| (claim.into(), value.into()))
        .ok_or("write it as CLAIM=VALUE")
}

fn create(path: &Path, text: &str) -> std::io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(Path::new("")))?;
    OpenOptions::new().write(true).create_new(true).open(path)?.write_all(text.as_bytes())
}
