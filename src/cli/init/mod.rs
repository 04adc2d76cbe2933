//! `claimgate init`.

mod draft;
mod name_lists;
mod recognise;
mod sample;

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};

use self::draft::{Draft, POLICY};
use self::sample::{Sample, unusable};
use super::{Failure, Outcome, Result, pasted, report};
use crate::config::Config;
use crate::explain::printable;
use crate::files::text_file::TextFile;
use crate::refusal::trace::Trace;
use crate::tenant::Profile;

const USUAL_UPSTREAM: &str = "http://127.0.0.1:3000";

/// The arguments of `claimgate init`.
#[derive(clap::Args)]
pub struct Arguments {
    /// A token from your provider, or - to read it from standard input. The settings are made to fit it
    #[arg(long, allow_hyphen_values = true)]
    token: Option<String>,
    /// A preset, such as keycloak, entra or auth0 [default: the token's, or generic]
    #[arg(long)]
    provider: Option<String>,
    /// The `iss` of the provider's tokens
    #[arg(long, value_name = "URL", required_unless_present = "token")]
    issuer: Option<String>,
    /// The `aud` of tokens that are meant for your API
    #[arg(long, required_unless_present = "token")]
    audience: Option<String>,
    /// Your backend [with --token, the default is http://127.0.0.1:3000]
    #[arg(long, value_name = "URL", required_unless_present = "token")]
    upstream: Option<String>,
    /// A claim that tokens must have; github-actions needs one, such as repository=owner/name
    #[arg(long, value_name = "CLAIM=VALUE", value_parser = claim_and_value)]
    require: Vec<(String, String)>,
    /// For an issuer with {tenant}: a value to admit
    #[arg(long, value_name = "VALUE")]
    allowed: Vec<String>,
    /// The issuer's discovery document, if it is not at the usual place
    #[arg(long, value_name = "URL")]
    discovery_url: Option<String>,
    /// The issuer's keys, if discovery does not lead to them
    #[arg(long, value_name = "URL")]
    jwks_url: Option<String>,
    /// Reach the provider over plain http, though it is not on this machine
    #[arg(long)]
    allow_http: bool,
}

pub fn run(settings_path: &Path, arguments: &Arguments) -> Result {
    let policies = settings_path.with_file_name("policies");
    let paths: [PathBuf; 3] =
        [settings_path.to_owned(), policies.join("api.cedar"), policies.join("tests/api.toml")];
    if let Some(path) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        return Err(Failure::Runtime(format!(
            "{} exists already; nothing was written",
            path.display()
        )));
    }
    let upstream = arguments.upstream.as_deref().unwrap_or(USUAL_UPSTREAM);
    let mut draft = arguments.draft();
    if let Some(token) = &arguments.token {
        let mut sample = Sample::read(&pasted::token(token)?)?;
        sample.complete(&mut draft)?;
        let profile = profile_under(&load(&draft, upstream, settings_path)?, &sample)?;
        describe(&draft, &profile, upstream, &sample);
    } else {
        load(&draft, upstream, settings_path)?;
    }
    for (path, text) in paths.iter().zip([&draft.settings(upstream), POLICY, &draft.cases()]) {
        create(path, text).map_err(|error| {
            Failure::Runtime(format!("cannot write {}: {error}", path.display()))
        })?;
        report(format!("wrote {}", path.display()));
    }
    report("Next: `claimgate check`, then `claimgate serve`.");
    Ok(Outcome::Done)
}

impl Arguments {
    /// What the token is to decide is left empty.
    fn draft(&self) -> Draft {
        let usual_provider = if self.token.is_some() { "" } else { "generic" };
        let mut draft = Draft {
            provider: self.provider.clone().unwrap_or(usual_provider.into()),
            issuer: self.issuer.clone().unwrap_or_default(),
            audience: self.audience.clone().unwrap_or_default(),
            allowed: self.allowed.clone(),
            ..Draft::default()
        };
        for (claim, value) in self.require.iter().cloned() {
            draft.require.entry(claim).or_default().push(value);
        }
        for (key, url) in [("discovery_url", &self.discovery_url), ("jwks_url", &self.jwks_url)] {
            if let Some(url) = url {
                draft.set(key, url.trim());
            }
        }
        if self.allow_http {
            draft.set("allow_http", true);
        }
        draft
    }
}

fn load(draft: &Draft, upstream: &str, path: &Path) -> Result<Config> {
    let mut draft = draft.clone();
    // Its variable need not be set yet.
    if let Some(secret) = draft.more.get_mut("secret") {
        *secret = "a stand-in for the secret, which verifies nothing".into();
    }
    Config::read(&TextFile::decode(path, draft.settings(upstream).as_bytes())?).map_err(|fault| {
        Failure::Usage(format!("these arguments would make settings that do not load; nothing was written\n{fault}\n  (`claimgate init --help` has the flags)"))
    })
}

/// Puts the token through the tenant's rules, but for its signature and its times.
fn profile_under(config: &Config, sample: &Sample) -> Result<Profile> {
    let issuer = sample.claims.string("iss").unwrap_or_default();
    let tenant = config.tenants.iter().find_map(|table| {
        let (pattern, _) = table.issuers.iter().find(|(pattern, _)| pattern.admits(issuer))?;
        table.tenant_named(&table.tenant(pattern.value_in(issuer)).name)
    });
    let tenant = tenant.ok_or_else(|| {
        unusable(&format!("its issuer is {issuer:?}, which the flags do not admit"))
    })?;
    let checked = tenant.settings.rules.check_sample(sample.header_type.as_deref(), &sample.claims);
    checked
        .and_then(|()| Profile::read(tenant, &sample.claims, &mut Trace::off()))
        .map_err(|refusal| unusable(&refusal.detail))
}

fn describe(draft: &Draft, profile: &Profile, upstream: &str, sample: &Sample) {
    let line = |label: &str, text: &str| report(format!("  {label:<9} {}", printable(text)));
    let names =
        |joined: String| if joined.is_empty() { "none in this token".into() } else { joined };
    report(
        "The token is not verified yet. Make sure that this is your provider and your API, since the gateway will trust them:",
    );
    line("issuer", &draft.issuer);
    line("audience", &draft.audience);
    for (claim, values) in &draft.require {
        line("require", &format!("{claim} = {}", values.join(" or ")));
    }
    for (key, value) in &draft.more {
        line("setting", &format!("{key} = {value}"));
    }
    report(format!("As a token of the preset `{}`, it says:", profile.tenant.settings.preset.name));
    line("subject", &profile.subject);
    line("roles", &names(profile.roles.join(", ")));
    line("groups", &names(profile.groups.join(", ")));
    report(format!("Requests go on to {upstream}."));
    for warning in &sample.warnings {
        report(format!("warning: {}", printable(warning)));
    }
    if profile.groups_unresolved() {
        report("warning: some of its roles or groups cannot be read; `claimgate explain` says why");
    }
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
