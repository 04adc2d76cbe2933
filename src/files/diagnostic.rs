//! A fault in a file: the place, the cause and the mend.

use std::fmt;
use std::path::{Path, PathBuf};

/// A fault in a settings, policy or key file. Its text names the file, the line and the mend.
// It never quotes the line, which may hold a secret.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    place: Place,
    message: String,
    help: Option<String>,
}

/// A file, and the line in it if that is known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    file: PathBuf,
    line: Option<usize>,
}

impl Place {
    pub fn file(file: &Path) -> Self {
        Self { file: file.to_owned(), line: None }
    }

    pub fn line(file: &Path, line: usize) -> Self {
        Self { file: file.to_owned(), line: Some(line) }
    }

    pub fn fault(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic { place: self.clone(), message: message.into(), help: None }
    }
}

impl Diagnostic {
    pub(crate) fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// Helps with the nearest of `known`, or else lists them.
    pub(crate) fn suggest(self, found: &str, known: impl IntoIterator<Item: AsRef<str>>) -> Self {
        const MOST_LISTED: usize = 50;
        let known: Vec<_> = known.into_iter().collect();
        let names = || known.iter().map(AsRef::as_ref);
        match nearest(found, names()) {
            Some(name) => self.help(format!("did you mean `{name}`?")),
            None if known.is_empty() => self.help("none is defined"),
            None => {
                let listed: Vec<_> = names().take(MOST_LISTED).collect();
                let more = if known.len() > MOST_LISTED { ", ..." } else { "" };
                self.help(format!("use one of: {}{more}", listed.join(", ")))
            }
        }
    }
}

/// The candidate that `found` is most likely a misspelling of.
pub fn nearest<'a>(found: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const LONGEST_COMPARED: usize = 512;
    if found.len() > LONGEST_COMPARED {
        return None;
    }
    let found = found.to_lowercase();
    let similarity =
        |name: &str| strsim::normalized_damerau_levenshtein(&found, &name.to_lowercase());
    known
        .into_iter()
        .map(|name| (similarity(name), name))
        .filter(|(similarity, _)| *similarity >= 0.6)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.file.display())?;
        self.line.map_or(Ok(()), |line| write!(out, ":{line}"))
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.place, self.message)?;
        self.help.as_ref().map_or(Ok(()), |help| write!(out, "\n  help: {help}"))
    }
}

impl std::error::Error for Diagnostic {}
