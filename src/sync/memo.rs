//! A few results remembered beside a cached token. Readers never wait for each other.

use std::sync::RwLock;

use smallvec::SmallVec;

use super::locks;
use crate::base::limits;

/// A few remembered values. Newest first. Most tokens only ever need the one entry that takes no
/// allocation.
pub struct Memo<K, V>(RwLock<SmallVec<[(K, V); 1]>>);

impl<K: PartialEq, V: Clone> Memo<K, V> {
    pub fn get(&self, key: &K) -> Option<V> {
        let entries = locks::read(&self.0);
        entries.iter().find(|(known, _)| known == key).map(|(_, value)| value.clone())
    }

    /// Forgets the oldest entry when full.
    pub fn put(&self, key: K, value: V) {
        let mut entries = locks::write(&self.0);
        entries.retain(|(known, _)| *known != key);
        entries.truncate(limits::MEMOS_PER_TOKEN - 1);
        entries.insert(0, (key, value));
    }
}

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(RwLock::default())
    }
}
