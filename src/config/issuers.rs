//! A tenant's issuers and its template values.

use super::reader::{Node, Result, Table};
use crate::tenant::Allowed;
use crate::tenant::issuer::{IssuerPattern, PLACEHOLDER, is_template_value};

use crate::tenant::preset::{Preset, Quirk};

/// A tenant's issuer in each of its spellings, and the values that a template allows.
pub struct Issuers<'a> {
    pub spellings: Vec<Spelling<'a>>,
    pub allowed: Allowed,
}

/// One way in which a tenant's issuer is written in tokens.
pub struct Spelling<'a> {
    pub node: Node<'a>,
    pub pattern: IssuerPattern,
    pub written_with_slash: bool,
    /// Whether it is written in the file, and not added by the preset.
    pub is_written: bool,
}

pub fn read<'a>(table: &Table<'a>, preset: &Preset) -> Result<Issuers<'a>> {
    let node = table.required("issuer", "\"https://login.example.com\"")?;
    let mut spellings = node.list(|item| spelling(item, preset))?;
    for (node, alias) in
        spellings.iter().flat_map(|spelling| aliases(spelling, preset)).collect::<Vec<_>>()
    {
        spellings.push(Spelling {
            node,
            pattern: IssuerPattern::new(&alias),
            written_with_slash: false,
            is_written: false,
        });
    }
    let mut seen = std::collections::HashSet::new();
    spellings.retain(|spelling| seen.insert(spelling.pattern.clone()));

    let templates = spellings.iter().filter(|spelling| spelling.pattern.is_template()).count();
    let allowed = match table.get("allowed") {
        _ if templates != 0 && templates != spellings.len() => {
            return Err(node
                .fault("has `{tenant}` in some spellings only")
                .help("put it in all of them or in none"));
        }
        None if templates == 0 => Allowed::NotATemplate,
        Some(allowed) if templates == 0 => {
            return Err(allowed
                .fault("needs an issuer with `{tenant}` in it")
                .help("make the issuer a template, or remove this line"));
        }
        _ => allowed_values(table.required("allowed", "[\"north\", \"south\"]")?)?,
    };
    Ok(Issuers { spellings, allowed })
}

fn spelling<'a>(node: &Node<'a>, preset: &Preset) -> Result<Spelling<'a>> {
    let mut written = node.string()?;
    if preset.quirk == Quirk::EntraDirectories {
        // No token has these as its issuer: each has its own directory in their place.
        for shared in ["/common/", "/organizations/"] {
            written = format!("{}/", written.trim_end_matches('/'))
                .replace(shared, &format!("/{PLACEHOLDER}/"));
        }
        if !node.text()?.ends_with('/') {
            written.pop();
        }
    }
    let pattern = IssuerPattern::new(&written);
    if pattern.as_str().replacen(PLACEHOLDER, "", 1).contains(['{', '}']) {
        return Err(node
            .fault("has braces that are not one `{tenant}`")
            .help("the only placeholder is `{tenant}`"));
    }
    if pattern.as_str().ends_with("/.well-known/openid-configuration") {
        return Err(node
            .fault("is a discovery document's URL")
            .help("use the `issuer` that the document names"));
    }
    Ok(Spelling {
        node: node.clone(),
        pattern,
        written_with_slash: written.ends_with('/'),
        is_written: true,
    })
}

fn aliases<'a>(spelling: &Spelling<'a>, preset: &Preset) -> Vec<(Node<'a>, String)> {
    let issuer = spelling.pattern.as_str();
    let mut aliases: Vec<String> = Vec::new();
    if preset.same_issuer.contains(&issuer) {
        aliases.extend(preset.same_issuer.iter().map(|alias| (*alias).to_owned()));
    }
    if preset.quirk == Quirk::AdfsAccessTokenIssuer
        && let Some((_, rest)) = issuer.split_once("://").filter(|_| issuer.ends_with("/adfs"))
    {
        aliases.push(format!("http://{rest}/services/trust"));
    }
    aliases.into_iter().map(|alias| (spelling.node.clone(), alias)).collect()
}

fn allowed_values(node: &Node<'_>) -> Result<Allowed> {
    let mut values = node.strings()?;
    if values == ["*"] {
        return Ok(Allowed::Any);
    }
    if let Some(value) = values.iter().find(|value| !is_template_value(value)) {
        return Err(node
            .fault(format!("cannot hold {value:?}"))
            .help("a value is up to 64 letters, digits, `-`, `_` and `.`; \"*\" stands alone"));
    }
    values.sort();
    values.dedup();
    Ok(Allowed::Listed(values))
}

impl Issuers<'_> {
    /// The first spelling as it is written, unless it is a template that admits any value.
    pub fn first(&self) -> Option<String> {
        let first = self.spellings.first().filter(|_| !matches!(self.allowed, Allowed::Any))?;
        Some(format!("{}{}", first.pattern, if first.written_with_slash { "/" } else { "" }))
    }
}
