//! What a tenant demands of its tokens' claims.

use std::collections::BTreeMap;

use super::claims::{CLAIM_KEYS, checked_path, path};
use super::reader::{Node, Result, Table};
use super::{DAY, value_sets};
use crate::base::limits;
use crate::files::diagnostic::Diagnostic;
use crate::tenant::preset::{Preset, Quirk};
use crate::token::{ClaimPath, ClaimRules, Requirement, ValueSet};

const WITHOUT_AUDIENCE: &str = "if the tokens have no `aud`, list the clients that may call, and add `claims.audience = \"client_id\"`";

pub fn read(
    table: &Table<'_>,
    preset: &Preset,
    warnings: &mut Vec<Diagnostic>,
) -> Result<ClaimRules> {
    let audiences = audiences(table, preset, warnings)?;
    let required = required(table, preset, warnings)?;
    let excluded = preset.excluded.iter().map(|(claim, value)| (ClaimPath::new(*claim), *value));
    let is_overridden = |claim: &ClaimPath| {
        required.keys().any(|name| ClaimPath::new(*name).parts().eq(claim.parts()))
    };
    let excluded = excluded.filter(|(claim, _)| !is_overridden(claim)).collect();
    let requirement = |(claim, values): (&str, ValueSet)| {
        let aliases = preset.claim_aliases.iter().filter(|(name, _)| *name == claim);
        let claims = [claim].into_iter().chain(aliases.map(|(_, alias)| *alias));
        Requirement { claims: claims.map(ClaimPath::new).collect(), values }
    };
    Ok(ClaimRules {
        audiences,
        audience_claims: audience_claims(table, preset, warnings)?,
        reads_first_audience_claim: preset.reads_first_audience_claim,
        clients: Vec::new(),
        excluded,
        require: required.into_iter().map(requirement).collect(),
        clock_skew: table.seconds("clock_skew", 30, 0..=limits::CLOCK_SKEW_SECONDS)?,
        max_lifetime: table.optional("max_token_lifetime", |node| node.seconds(1..=3650 * DAY))?,
        takes_id_tokens: false,
        times_may_be_strings: preset.quirk == Quirk::TimesAsStrings,
    })
}

fn audiences(
    table: &Table<'_>,
    preset: &Preset,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Vec<String>> {
    let node = table.get("audience").ok_or_else(|| {
        let help = format!("add `audience = \"https://api.example.com\"`; {WITHOUT_AUDIENCE}");
        table.node.fault("has no `audience`").help(help)
    })?;
    if node.items().is_empty() {
        let help =
            format!("the audience is always checked, so name at least one; {WITHOUT_AUDIENCE}");
        return Err(node.fault("is an empty list").help(help));
    }
    let audiences = node.strings()?;
    for audience in &audiences {
        if preset.shared_audiences.contains(&audience.as_str()) {
            let fault =
                node.fault(format!("has {audience:?}, which tokens for every client carry"));
            warnings.push(fault.help("give this API an audience of its own"));
        }
        if audience.ends_with('*') {
            let fault = node.fault(format!("has {audience:?}, whose star is no wildcard"));
            warnings.push(fault.help(format!("list each audience; {WITHOUT_AUDIENCE}")));
        }
        if preset.quirk == Quirk::ProjectInAudience && !audience.starts_with("/projects/") {
            return Err(node
                .fault("must name your project: all of IAP's customers share one issuer")
                .help("copy the signed header's audience from the console; it starts with /projects/NUMBER/"));
        }
    }
    Ok(audiences)
}

fn audience_claims(
    table: &Table<'_>,
    preset: &Preset,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Vec<ClaimPath>> {
    let claims = table.section("claims", CLAIM_KEYS)?;
    let Some(node) = claims.get("audience") else {
        return Ok(preset.audience.iter().copied().map(ClaimPath::new).collect());
    };
    let paths = node.list(path)?;
    if paths.iter().any(|path| path.is("iss")) {
        let fault = node.fault("is the issuer, so a token for any other API would pass too");
        warnings.push(
            fault.help("name the claim that holds the client, such as \"client_id\" or \"azp\""),
        );
    }
    Ok(paths)
}

fn required<'a>(
    table: &Table<'a>,
    preset: &Preset,
    warnings: &mut Vec<Diagnostic>,
) -> Result<BTreeMap<&'a str, ValueSet>> {
    let mut required: BTreeMap<_, _> =
        preset.require.iter().map(|(claim, value)| (*claim, ValueSet::only(value))).collect();
    for entry in table.entries("require")? {
        checked_path(&entry, entry.key)?;
        required.insert(entry.key, value_sets::read(&entry, warnings, |_| Ok(()))?);
    }
    check_owner_is_named(&table.node, preset, &required)?;
    Ok(required)
}

/// A prefix counts only if it holds the owner's whole name: anyone can register `acme-2`.
fn check_owner_is_named(
    tenant: &Node<'_>,
    preset: &Preset,
    required: &BTreeMap<&str, ValueSet>,
) -> Result<()> {
    let [example, ..] = preset.must_require_one_of else { return Ok(()) };
    let names_owner =
        |values: &ValueSet| values.prefixes().iter().all(|prefix| prefix.contains('/'));
    if preset.must_require_one_of.iter().any(|claim| required.get(claim).is_some_and(names_owner)) {
        return Ok(());
    }
    let claims = preset.must_require_one_of.join(", ");
    Err(tenant
        .fault(format!("must `require` one of {claims}: anyone can get a token from this issuer for any audience"))
        .help(format!("add `require = {{ {example} = \"owner/name\" }}`; a prefix must reach to the slash after the owner")))
}
