//! Reads claims as single values, as lists of names and as attributes. What is there and cannot be
//! read is unknown, never empty, and a trace says what was looked for and what was found.

use compact_str::CompactString;
use serde_json::Value;

use super::names::{Gap, Unsplit};
use crate::refusal::trace::Trace;
use crate::token::{ClaimPath, Claims, Presence, identifier, items, json_in, resembles_json};

const SHOWN_CHARACTERS: usize = 300;

/// One token's claims, while they are being read.
pub struct ClaimReader<'a> {
    pub claims: &'a Claims,
    /// The `groups` claim was filled in with ids from Graph.
    pub has_groups_from_graph: bool,
    pub trace: &'a mut Trace,
}

/// The error for a claim that is there, and holds no single value.
pub struct Unreadable;

/// The names in one claim.
#[derive(Default)]
pub struct NameList {
    pub names: Vec<CompactString>,
    pub gap: Gap,
    pub unsplit: Vec<Unsplit>,
}

/// The forms that a list may take beside an array and a single name.
#[derive(Clone, Copy, Default)]
pub struct ListForms<'a> {
    /// Not for claims such as a user name, whose owner could otherwise spell out a list of others.
    pub json_text: bool,
    pub object_keys: bool,
    pub separator: Option<&'a str>,
}

impl ClaimReader<'_> {
    /// The value of the first of `paths` that the token has.
    pub fn single(
        &mut self,
        part: &str,
        paths: &[ClaimPath],
    ) -> Result<Option<String>, Unreadable> {
        for path in paths {
            match single_value(path, self.claims) {
                Ok(None) if self.gap_at(path) == Gap::None => {}
                Ok(Some(value)) => return Ok(Some(value)),
                Ok(None) | Err(Unreadable) => {
                    self.note_unknown(part, path, "it takes one string or whole number");
                    return Err(Unreadable);
                }
            }
        }
        Ok(None)
    }

    pub fn list(&mut self, part: &str, path: &ClaimPath, forms: ListForms<'_>) -> NameList {
        let mut list = NameList::default();
        let presence = path.follow(self.claims, |value| match value {
            Value::String(text) if !path.takes_every_item() => list.add_text(text, forms),
            other => list.add_items(other, forms),
        });
        if presence == Presence::Unreadable {
            list.gap = Gap::Any;
        }
        list.gap = list.gap.max(self.gap_at(path));
        if self.trace.is_on() {
            self.note_list(part, path, &list);
        }
        list
    }

    /// The value for backends, and what policies, which see a set of strings, cannot know of it.
    pub fn attribute(&mut self, name: &str, path: &ClaimPath) -> (Option<Value>, Gap) {
        let mut found = Vec::new();
        let presence = path.follow(self.claims, |value| found.push(value.clone()));
        let value = match presence {
            Presence::Present if path.takes_every_item() => {
                Some(found.iter().flat_map(items).cloned().collect())
            }
            Presence::Present => found.pop(),
            // A part of the list would read as all of it.
            Presence::Absent | Presence::Unreadable => None,
        };
        let is_text = |item: &Value| match item {
            Value::String(text) => !resembles_json(text),
            other => other.is_number() || other.is_boolean(),
        };
        let is_readable =
            presence != Presence::Unreadable && value.iter().flat_map(items).all(is_text);
        let gap = if is_readable { self.gap_at(path) } else { Gap::Any };
        if gap == Gap::Any {
            self.note_unknown(&format!("attributes.{name}"), path, &how_to_reach_into(path));
        }
        (value, gap)
    }

    /// For `explain`: says which of `paths` the token lacks, and where it has something like them.
    pub fn note_absent<'p>(&mut self, part: &str, paths: impl Iterator<Item = &'p ClaimPath>) {
        for path in paths.filter(|path| !path.is_in(self.claims)) {
            let mut text = format!("{part}: `{path}` is absent");
            if path.parts().nth(1).is_some() && path.show(self.claims) != "nothing" {
                text += &format!("; the token has {:.SHOWN_CHARACTERS$}", path.show(self.claims));
            }
            if let Some(other) = similar_path(path, self.claims) {
                text += &format!("; did you mean `{other}`?");
            }
            self.trace.note("claims", || text);
        }
    }

    /// What the token says that it leaves out of a claim (OpenID Connect Core, section 5.6.2).
    fn gap_at(&self, path: &ClaimPath) -> Gap {
        let elsewhere = self.claims.get("_claim_names").and_then(Value::as_object);
        if elsewhere.is_some_and(|names| names.keys().any(|name| path.starts_at(name))) {
            return Gap::Any;
        }
        if self.has_groups_from_graph && path.starts_at("groups") {
            return Gap::AllButIds;
        }
        if has_group_overage(self.claims) && path.starts_at("groups") {
            Gap::Any
        } else {
            Gap::None
        }
    }

    fn note_list(&mut self, part: &str, path: &ClaimPath, list: &NameList) {
        let mut is_json_text = false;
        path.follow(self.claims, |value| {
            is_json_text |= value.as_str().and_then(json_in).is_some()
        });
        let mut note =
            |remark: &str| self.trace.note("claims", || format!("{part}: `{path}` {remark}"));
        if let Some(unsplit) = list.unsplit.first() {
            let name = unsplit.text();
            note(&format!(
                "has the one name {name:.SHOWN_CHARACTERS$?}, which may be a list; `claims.separator` splits roles and groups"
            ));
        }
        match list.gap {
            Gap::None if is_json_text => note("is a string of JSON, and was read as a list"),
            Gap::None => {}
            Gap::AllButIds => {
                note("holds Graph's ids, so a rule on a group's name cannot be answered")
            }
            Gap::Any => self.note_unknown(part, path, &how_to_reach_into(path)),
        }
    }

    fn note_unknown(&mut self, part: &str, path: &ClaimPath, mend: &str) {
        let (claims, is_elsewhere) = (self.claims, self.gap_at(path) == Gap::Any);
        self.trace.note("claims", || {
            if is_elsewhere {
                return format!("{part}: `{path}` is unknown, since the token says that it was left out");
            }
            let found = path.show(claims);
            format!("{part}: `{path}` is unknown, since {found:.SHOWN_CHARACTERS$} cannot be read; {mend}")
        });
    }
}

impl NameList {
    /// For a whole claim that is one string.
    fn add_text(&mut self, text: &str, forms: ListForms<'_>) {
        if let Some(value) = json_in(text).filter(|_| forms.json_text) {
            return self.add_items(&value, forms);
        }
        if resembles_json(text) {
            self.gap = Gap::Any;
            return self.names.push(text.into());
        }
        // Nothing is split on unasked, since LDAP's names hold commas.
        let Some(separator) = forms.separator else {
            self.names.push(text.into());
            return self.unsplit.extend(Unsplit::new(text, true));
        };
        for name in text.split(separator).map(str::trim) {
            self.names.push(name.into());
            self.unsplit.extend(Unsplit::new(name, false));
        }
    }

    fn add_items(&mut self, value: &Value, forms: ListForms<'_>) {
        for item in items(value) {
            let is_readable = match item {
                Value::String(text) if is_name_in_brackets(text) => {
                    self.names.push(text.into());
                    self.unsplit.extend(Unsplit::new(text, false));
                    true
                }
                Value::String(text) => {
                    self.names.push(text.into());
                    !resembles_json(text)
                }
                Value::Number(_) | Value::Bool(_) => {
                    self.names.push(item.to_string().into());
                    item.is_i64() || item.is_u64()
                }
                Value::Object(members) if forms.object_keys || members.is_empty() => {
                    self.names.extend(members.keys().map(CompactString::from));
                    true
                }
                Value::Object(_) | Value::Array(_) | Value::Null => false,
            };
            if !is_readable {
                self.gap = Gap::Any;
            }
        }
        if let [Value::String(only)] = items(value) {
            self.unsplit.extend(Unsplit::new(only, forms.separator == Some(" ")));
        }
    }
}

pub fn first_readable(paths: &[ClaimPath], claims: &Claims) -> Option<String> {
    paths.iter().find_map(|path| single_value(path, claims).ok().flatten())
}

/// An empty string counts as absent, and a list of one as that one.
pub fn single_value(path: &ClaimPath, claims: &Claims) -> Result<Option<String>, Unreadable> {
    let (mut found, mut is_readable) = (None, true);
    let presence = path.follow(claims, |value| {
        for item in items(value).iter().filter(|item| *item != "") {
            is_readable &= found.is_none() && identifier(item).is_some();
            found = identifier(item).map(String::from);
        }
    });
    if is_readable && presence != Presence::Unreadable { Ok(found) } else { Err(Unreadable) }
}

/// Entra's sign that the user has more groups than a token can hold.
pub fn has_group_overage(claims: &Claims) -> bool {
    claims.get("_claim_names").is_some_and(|names| names.get("groups").is_some())
        || claims.list("hasgroups").any(|value| value.eq_ignore_ascii_case("true"))
}

/// Such as `[EXT] Sales [EU]`, which among other names is one more.
fn is_name_in_brackets(text: &str) -> bool {
    text.starts_with('[') && !text.contains(['"', '\'', '{', '\\']) && json_in(text).is_none()
}

fn how_to_reach_into(path: &ClaimPath) -> String {
    let start = path.parts().next().unwrap_or_default();
    format!("name the strings in it, with a path such as \"/{start}/*/name\"")
}

/// A claim, or a member of one, whose name holds the path's last part.
fn similar_path(path: &ClaimPath, claims: &Claims) -> Option<ClaimPath> {
    let wanted = path.parts().last()?.to_lowercase();
    let is_similar = |name: &&str| name.to_lowercase().ends_with(&wanted);
    let within = |claim| {
        let mut members = claims.get(claim)?.as_object()?.keys().map(String::as_str);
        Some(ClaimPath::through(&[claim, members.find(is_similar)?]))
    };
    let mut names = claims.names().filter(|name| claims.get(name).is_some());
    names.find(is_similar).map(ClaimPath::new).or_else(|| claims.names().find_map(within))
}
