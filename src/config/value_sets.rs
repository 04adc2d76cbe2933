//! The values that a claim is matched against: text, `{ prefix }` and `{ exact }`.

use super::reader::{Node, Result};
use crate::files::diagnostic::Diagnostic;
use crate::token::ValueSet;

/// One value of a list, as it is written.
pub struct Entry<'a> {
    pub node: Node<'a>,
    pub text: String,
    pub is_prefix: bool,
}

/// `check` may refuse an entry that could never match.
pub fn read<'a>(
    node: &Node<'a>,
    warnings: &mut Vec<Diagnostic>,
    mut check: impl FnMut(&Entry<'a>) -> Result<()>,
) -> Result<ValueSet> {
    let (mut exact, mut prefixes) = (Vec::new(), Vec::new());
    for entry in node.list(|item| entry(item, warnings))? {
        check(&entry)?;
        if entry.is_prefix { &mut prefixes } else { &mut exact }.push(entry.text);
    }
    Ok(ValueSet::new(exact, prefixes))
}

fn entry<'a>(node: &Node<'a>, warnings: &mut Vec<Diagnostic>) -> Result<Entry<'a>> {
    if !node.is_table() {
        let text = node.scalar()?;
        warnings.extend(star_warning(node, &text));
        return Ok(Entry { node: node.clone(), text, is_prefix: false });
    }
    let table = node.table(&["prefix", "exact"])?;
    let (value, is_prefix) = match (table.get("prefix"), table.get("exact")) {
        (Some(prefix), None) => (prefix, true),
        (None, Some(exact)) => (exact, false),
        _ => return Err(node.fault("needs one of `prefix` and `exact`")),
    };
    let text = value.text_with_spaces()?.to_owned();
    if is_prefix && text.ends_with('*') {
        let fault = value.fault(format!("has {text:?}, whose star is no wildcard"));
        warnings.push(fault.help("remove the star"));
    }
    Ok(Entry { node: node.clone(), text, is_prefix })
}

fn star_warning(node: &Node<'_>, text: &str) -> Option<Diagnostic> {
    let (start, rest) = text.split_once('*')?;
    let as_written = format!("`{{ exact = {text:?} }}` if the star is meant as a character");
    let help = if !start.is_empty() && rest.chars().all(|next| next == '*') {
        format!("write `{{ prefix = {start:?} }}`, or {as_written}")
    } else {
        format!("list the values, or write {as_written}")
    };
    Some(node.fault(format!("has {text:?}, whose star is no wildcard")).help(help))
}
