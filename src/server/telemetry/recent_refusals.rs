//! The latest refusals, for the console. Like the log, they hold no token and no query.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use http::StatusCode;

use crate::base::limits;
use crate::rate::Key;
use crate::refusal::Code;
use crate::sync::locks::lock;

/// One refused request.
pub struct KeptRefusal {
    pub at: SystemTime,
    pub request_id: String,
    pub code: Code,
    /// A login's redirect or page has another than its code.
    pub status: StatusCode,
    pub detail: String,
    pub evidence: Option<String>,
    pub method: String,
    pub host: String,
    pub path: String,
    pub client: IpAddr,
    pub route: Option<String>,
    pub tenant: Option<String>,
    pub subject: Option<String>,
    /// Their roles, groups and scopes, if the token had passed.
    pub caller: Option<String>,
}

/// By the name of their code, oldest first.
#[derive(Default)]
pub struct RecentRefusals(Mutex<BTreeMap<&'static str, VecDeque<Entry>>>);

struct Entry {
    sender: Key,
    refusal: Arc<KeptRefusal>,
}

impl RecentRefusals {
    pub fn keep(&self, refusal: KeptRefusal) {
        let (code, sender) = (refusal.code.name(), Key::of_address(refusal.client, ""));
        let entry = Entry { sender, refusal: Arc::new(refusal) };
        let mut by_code = lock(&self.0);
        let kept = by_code.entry(code).or_default();
        let mut replaced = None;
        if kept.len() == limits::REFUSALS_KEPT {
            // One client that keeps retrying must not push out everybody else's.
            let own = || (0..kept.len()).filter(|index| kept[*index].sender == sender);
            let has_its_share = own().nth(limits::REFUSALS_KEPT_PER_ADDRESS - 1).is_some();
            let oldest = if has_its_share { own().next() } else { None };
            replaced = kept.remove(oldest.unwrap_or(0));
        }
        kept.push_back(entry);
        // All workers share the lock, so nothing is freed under it.
        drop(by_code);
        drop(replaced);
    }

    pub fn newest_first(&self) -> Vec<Arc<KeptRefusal>> {
        let mut all: Vec<_> =
            lock(&self.0).values().flatten().map(|entry| entry.refusal.clone()).collect();
        all.sort_by_key(|refusal| std::cmp::Reverse(refusal.at));
        all
    }
}

pub fn was_clipped(text: &str) -> bool {
    text.ends_with('…')
}

/// A text as it is kept, with a sign if it was cut.
pub fn clipped(text: &str) -> String {
    if text.len() <= limits::REFUSAL_TEXT_BYTES {
        return text.to_owned();
    }
    let end = (0..=limits::REFUSAL_TEXT_BYTES).rfind(|end| text.is_char_boundary(*end));
    [&text[..end.unwrap_or(0)], "…"].concat()
}
