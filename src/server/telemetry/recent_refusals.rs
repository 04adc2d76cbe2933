//! The latest refusals, for the console. Like the log, they hold no token and no query.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use crate::base::limits;
use crate::refusal::Code;
use crate::sync::locks::lock;

/// One refused request.
pub struct KeptRefusal {
    pub at: SystemTime,
    pub request_id: String,
    pub code: Code,
    pub detail: String,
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
pub struct RecentRefusals(Mutex<BTreeMap<&'static str, VecDeque<Arc<KeptRefusal>>>>);

impl RecentRefusals {
    pub fn keep(&self, refusal: KeptRefusal) {
        let (refusal, mut by_code) = (Arc::new(refusal), lock(&self.0));
        let kept = by_code.entry(refusal.code.name()).or_default();
        if kept.len() == limits::REFUSALS_KEPT {
            // One client that keeps retrying must not push out everybody else's.
            let own = || (0..kept.len()).filter(|index| kept[*index].client == refusal.client);
            let has_its_share = own().nth(limits::REFUSALS_KEPT_PER_ADDRESS - 1).is_some();
            let oldest = if has_its_share { own().next() } else { None };
            kept.remove(oldest.unwrap_or(0));
        }
        kept.push_back(refusal);
    }

    pub fn newest_first(&self) -> Vec<Arc<KeptRefusal>> {
        let mut all: Vec<_> = lock(&self.0).values().flatten().cloned().collect();
        all.sort_by_key(|refusal| std::cmp::Reverse(refusal.at));
        all
    }
}

/// A text as it is kept, with a sign if it was cut.
pub fn clipped(text: &str) -> String {
    if text.len() <= limits::REFUSAL_TEXT_BYTES {
        return text.to_owned();
    }
    let end = (0..=limits::REFUSAL_TEXT_BYTES).rfind(|end| text.is_char_boundary(*end));
    [&text[..end.unwrap_or(0)], "…"].concat()
}
