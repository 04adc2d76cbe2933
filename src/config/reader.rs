//! Reads typed values out of a TOML file. Every fault names the line, and none quotes a secret.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use http::HeaderName;
use serde_json::Value;
use toml::de::{DeTable, DeValue};

use crate::files::diagnostic::{Diagnostic, Place};
use crate::files::text_file::TextFile;

/// The result of reading settings, whose error names a file and a line.
pub type Result<T> = std::result::Result<T, Diagnostic>;

/// A parsed TOML file.
pub struct Document<'a> {
    file: &'a TextFile,
    root: DeValue<'a>,
    /// The files and folders that its values have named so far.
    named_paths: RefCell<Vec<PathBuf>>,
}

/// One value in a TOML file, with its name and position for error messages.
#[derive(Clone)]
pub struct Node<'a> {
    file: &'a TextFile,
    named_paths: &'a RefCell<Vec<PathBuf>>,
    /// The whole dotted name.
    name: String,
    pub key: &'a str,
    offset: usize,
    value: &'a DeValue<'a>,
}

/// A table whose keys are all known.
pub struct Table<'a> {
    pub node: Node<'a>,
    members: Vec<Node<'a>>,
}

impl<'a> Document<'a> {
    pub fn parse(file: &'a TextFile) -> Result<Self> {
        let root = DeTable::parse(&file.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let fault = file.place(offset).fault(format!("this is not TOML: {}", error.message()));
            let (before, after) = file.text.split_at_checked(offset).unwrap_or_default();
            let line = [before.rsplit('\n').next(), after.split('\n').next()]
                .map(Option::unwrap_or_default)
                .concat();
            if line.contains(['“', '”', '‘', '’']) {
                fault.help("replace the curly quotes with straight ones")
            } else if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
                fault.help("the line holds an invisible character; type its spaces again")
            } else if line.contains('\\') {
                fault.help("put text with backslashes in 'single quotes'")
            } else {
                fault.help("each line is `[table]` or `key = value`, with text in \"quotes\"")
            }
        })?;
        Ok(Self { file, root: DeValue::Table(root.into_inner()), named_paths: RefCell::default() })
    }

    pub fn named_paths(&self) -> Vec<PathBuf> {
        self.named_paths.take()
    }

    pub fn root(&'a self) -> Node<'a> {
        Node {
            file: self.file,
            named_paths: &self.named_paths,
            name: String::new(),
            key: "",
            offset: 0,
            value: &self.root,
        }
    }
}

impl<'a> Node<'a> {
    pub fn place(&self) -> Place {
        self.file.place(self.offset)
    }

    /// `complaint` continues a sentence that starts with the setting's name.
    pub fn fault(&self, complaint: impl AsRef<str>) -> Diagnostic {
        let subject =
            if self.name.is_empty() { "the file".to_owned() } else { format!("`{}`", self.name) };
        self.place().fault(format!("{subject} {}", complaint.as_ref()))
    }

    pub fn is_table(&self) -> bool {
        self.value.is_table()
    }

    /// A table's members, in the order of the file.
    pub fn entries(&self) -> Result<Vec<Self>> {
        let table = self.value.as_table().ok_or_else(|| self.wrong_type("a table"))?;
        let mut entries: Vec<Self> = table
            .iter()
            .map(|(key, value)| {
                let (offset, key) = (key.span().start, key.get_ref().as_ref());
                let name = if self.name.is_empty() {
                    key.to_owned()
                } else {
                    format!("{}.{key}", self.name)
                };
                Self {
                    file: self.file,
                    named_paths: self.named_paths,
                    name,
                    key,
                    offset,
                    value: value.get_ref(),
                }
            })
            .collect();
        entries.sort_by_key(|entry| entry.offset);
        Ok(entries)
    }

    pub fn table(&self, known: &[&str]) -> Result<Table<'a>> {
        let members = self.entries()?;
        match members.iter().find(|member| !known.contains(&member.key)) {
            Some(unknown) => Err(unknown.fault("is not a known key").suggest(unknown.key, known)),
            None => Ok(Table { node: self.clone(), members }),
        }
    }

    /// An array's items, or the value itself.
    pub fn items(&self) -> Vec<Self> {
        let Some(items) = self.value.as_array() else { return vec![self.clone()] };
        items
            .iter()
            .map(|item| Self { offset: item.span().start, value: item.get_ref(), ..self.clone() })
            .collect()
    }

    /// An empty list could be meant as "all" or as "none", so it is refused.
    pub fn list<T>(&self, read: impl FnMut(&Self) -> Result<T>) -> Result<Vec<T>> {
        let items = self.items();
        if items.is_empty() {
            return Err(self
                .fault("is an empty list")
                .help("name at least one, or remove the line"));
        }
        items.iter().map(read).collect()
    }

    pub fn text(&self) -> Result<&'a str> {
        let text = self.text_with_spaces()?;
        if text.trim() != text {
            return Err(self.fault("has a space at its start or end").help("remove it"));
        }
        Ok(text)
    }

    pub fn text_with_spaces(&self) -> Result<&'a str> {
        match self.value.as_str().ok_or_else(|| self.wrong_type("text in quotes"))? {
            "" => Err(self.fault("is empty").help("give it a value, or remove the line")),
            text => Ok(text),
        }
    }

    pub fn string(&self) -> Result<String> {
        self.text().map(String::from)
    }

    pub fn strings(&self) -> Result<Vec<String>> {
        self.list(Self::string)
    }

    /// Text, a whole number or a boolean, as text.
    pub fn scalar(&self) -> Result<String> {
        match self.json() {
            value @ (Value::Bool(_) | Value::Number(_)) => Ok(value.to_string()),
            _ => self.string(),
        }
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.as_bool().ok_or_else(|| self.wrong_type("true or false"))
    }

    pub fn number(&self, range: RangeInclusive<i64>) -> Result<i64> {
        let number = self.integer().ok_or_else(|| self.wrong_type("a whole number"))?;
        if !range.contains(&number) {
            return Err(self.fault("is out of range").help(format!(
                "use {} to {}",
                range.start(),
                range.end()
            )));
        }
        Ok(number)
    }

    /// One of the named options, in any letter case.
    pub fn choice<T: Clone>(&self, options: &[(&str, T)]) -> Result<T> {
        let text = self.text()?;
        let chosen = options.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        let unknown = || {
            self.fault(format!("cannot be {text:?}"))
                .suggest(text, options.iter().map(|(name, _)| name))
        };
        chosen.map(|(_, value)| value.clone()).ok_or_else(unknown)
    }

    pub fn header_name(&self) -> Result<HeaderName> {
        self.text()?
            .try_into()
            .map_err(|_| self.fault("is not a header's name").help("use letters, digits and `-`"))
    }

    pub fn path(&self) -> Result<PathBuf> {
        let path = self.beside_file(self.text()?);
        self.named_paths.borrow_mut().push(path.clone());
        Ok(path)
    }

    pub fn beside_file(&self, path: &str) -> PathBuf {
        self.file.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// For a fault in a file that this setting names.
    pub fn caused_by(&self, fault: &Diagnostic) -> Diagnostic {
        self.fault(format!("cannot be used: {fault}"))
    }

    pub fn json(&self) -> Value {
        match self.value {
            DeValue::String(text) => text.as_ref().into(),
            DeValue::Integer(_) => self.integer().into(),
            DeValue::Float(number) => number.as_str().parse::<f64>().ok().into(),
            DeValue::Boolean(value) => (*value).into(),
            DeValue::Datetime(time) => time.to_string().into(),
            DeValue::Array(_) => self.items().iter().map(Self::json).collect(),
            DeValue::Table(_) => {
                self.entries().iter().flatten().map(|entry| (entry.key, entry.json())).collect()
            }
        }
    }

    fn integer(&self) -> Option<i64> {
        let number = self.value.as_integer()?;
        i64::from_str_radix(number.as_str(), number.radix()).ok()
    }

    fn wrong_type(&self, expected: &str) -> Diagnostic {
        self.fault(format!("has the wrong type: {}", self.value.type_str()))
            .help(format!("it takes {expected}"))
    }
}

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<&Node<'a>> {
        self.members.iter().find(|member| member.key == key)
    }

    pub fn required(&self, key: &str, example: &str) -> Result<&Node<'a>> {
        self.get(key).ok_or_else(|| {
            self.node.fault(format!("has no `{key}`")).help(format!("add `{key} = {example}`"))
        })
    }

    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Node<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub fn count(&self, key: &str, default: usize, range: RangeInclusive<i64>) -> Result<usize> {
        Ok(self
            .optional(key, |node| node.number(range))?
            .and_then(|number| number.try_into().ok())
            .unwrap_or(default))
    }

    pub fn flag(&self, key: &str, default: bool) -> Result<bool> {
        Ok(self.optional(key, Node::boolean)?.unwrap_or(default))
    }

    pub fn seconds(&self, key: &str, default: i64, range: RangeInclusive<i64>) -> Result<i64> {
        Ok(self.optional(key, |node| node.seconds(range))?.unwrap_or(default))
    }

    /// A table within this one. If it is absent, an empty one, so that its defaults apply.
    pub fn section(&self, key: &str, known: &[&str]) -> Result<Self> {
        let absent = || Self { node: self.node.clone(), members: Vec::new() };
        Ok(self.optional(key, |node| node.table(known))?.unwrap_or_else(absent))
    }

    pub fn entries(&self, key: &str) -> Result<Vec<Node<'a>>> {
        Ok(self.optional(key, Node::entries)?.unwrap_or_default())
    }

    /// The `[key.NAME]` tables.
    pub fn named(&self, key: &str) -> Result<Vec<Node<'a>>> {
        let entries = self.entries(key)?;
        match entries.iter().find(|entry| !is_name(entry.key)) {
            Some(entry) => Err(entry
                .fault("is not a valid name")
                .help("names are made of a-z, 0-9, `_` and `-`")),
            None => Ok(entries),
        }
    }
}

pub fn is_name(name: &str) -> bool {
    !name.is_empty()
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-'))
}
