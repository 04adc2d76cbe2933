//! The DPoP proofs that this process has taken, so that each works once.
//!
//! When room runs out, whoever holds the most loses their oldest entries, and with them the use of
//! proofs that old. So nothing is ever taken twice, and a flood costs only its sender.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Mutex;

use crate::base::clock::UnixTime;
use crate::base::encoding::Digest;
use crate::base::limits;
use crate::grant::Mark;
use crate::refusal::{Code, Refusal};
use crate::sync::locks::lock;
use crate::token::{Proof, invalid_proof};

const SHARDS: usize = 8;
const SWEEP_SECONDS: i64 = 10;

/// Shared by all workers, and kept across reloads.
pub struct SeenProofs {
    /// By the user.
    shards: [Mutex<Shard>; SHARDS],
    /// So that nobody can choose names that all fall into one shard.
    shard_picker: RandomState,
    shard_capacity: usize,
}

#[derive(Default)]
struct Shard {
    by_user: HashMap<Mark, UsersProofs>,
    count: usize,
    swept_at: UnixTime,
    /// Proofs from before this second are forgotten. It holds if the clock is set back.
    remembered_from: UnixTime,
}

#[derive(Default)]
struct UsersProofs {
    ids: HashSet<u64>,
    oldest_first: BinaryHeap<Reverse<(UnixTime, u64)>>,
    /// This user's proofs from before this second had to make room.
    evicted_before: UnixTime,
}

impl SeenProofs {
    pub fn new(capacity: usize) -> Self {
        Self {
            shards: Default::default(),
            shard_picker: RandomState::new(),
            shard_capacity: capacity / SHARDS,
        }
    }

    pub fn count(&self) -> usize {
        self.shards.iter().map(|shard| lock(shard).count).sum()
    }

    fn shard_of(&self, user: Mark) -> usize {
        self.shard_picker.hash_one(user) as usize % SHARDS
    }

    pub fn take_once(&self, user: Mark, proof: &Proof, now: UnixTime) -> Result<(), Refusal> {
        let mut shard = lock(&self.shards[self.shard_of(user)]);
        let is_full = shard.count >= self.shard_capacity;
        // Each user keeps one proof, so with very many users a sweep would free too little.
        let can_make_room = is_full && shard.by_user.len() <= self.shard_capacity / 2;
        if can_make_room || now >= shard.swept_at + SWEEP_SECONDS {
            // With a quarter free, the next sweep is far off.
            shard.sweep(now, self.shard_capacity * 3 / 4, is_full);
        }
        if shard.count >= self.shard_capacity {
            return Err(Code::Overloaded
                .because("too many users have sent DPoP proofs at once; try again shortly"));
        }
        let too_old = || {
            invalid_proof("is older than those that can be remembered; make one for each request")
        };
        if proof.issued_at < shard.remembered_from {
            return Err(too_old());
        }
        let (proofs, id) = (shard.by_user.entry(user).or_default(), shortened(&proof.id));
        if proof.issued_at < proofs.evicted_before {
            return Err(too_old());
        }
        if !proofs.ids.insert(id) {
            return Err(invalid_proof("was used before; make one for each request"));
        }
        proofs.oldest_first.push(Reverse((proof.issued_at, id)));
        shard.count += 1;
        Ok(())
    }
}

impl Shard {
    /// Drops what is too old to be sent again and, if `must_shrink`, enough to get down to `target`.
    fn sweep(&mut self, now: UnixTime, target: usize, must_shrink: bool) {
        self.remembered_from = self.remembered_from.max(now - limits::PROOF_AGE_SECONDS);
        let from = self.remembered_from;
        self.by_user
            .values_mut()
            .for_each(|proofs| proofs.forget_while(|_, issued_at| issued_at < from));
        self.by_user.retain(|_, proofs| !proofs.ids.is_empty());
        if must_shrink {
            let held_at = |most: usize| {
                self.by_user.values().map(|proofs| proofs.ids.len().min(most)).sum::<usize>()
            };
            let mut most = target;
            while most > 1 && held_at(most) > target {
                most = most * 3 / 4;
            }
            self.by_user.values_mut().for_each(|proofs| proofs.forget_while(|held, _| held > most));
        }
        self.by_user.shrink_to(2 * self.by_user.len());
        self.count = self.by_user.values().map(|proofs| proofs.ids.len()).sum();
        self.swept_at = now;
    }
}

impl UsersProofs {
    /// `goes` gets how many are held, and the `iat` of the oldest.
    fn forget_while(&mut self, goes: impl Fn(usize, UnixTime) -> bool) {
        while let Some(&Reverse((issued_at, id))) = self.oldest_first.peek()
            && goes(self.ids.len(), issued_at)
        {
            self.oldest_first.pop();
            self.ids.remove(&id);
            self.evicted_before = self.evicted_before.max(issued_at + 1);
        }
        self.ids.shrink_to(2 * self.ids.len());
        self.oldest_first.shrink_to(2 * self.ids.len());
    }
}

/// A collision among one user's proofs could only refuse one of them.
fn shortened(id: &Digest) -> u64 {
    u64::from_be_bytes(id.first_chunk().copied().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::encoding::sha256;

    fn proof(number: i64, issued_at: UnixTime) -> Proof {
        Proof { id: sha256(&number.to_be_bytes()), issued_at, nonce: None }
    }

    /// All of them are in the first shard.
    /// Users who share a shard.
    fn user(seen: &SeenProofs, number: usize) -> Mark {
        let marks = (0u128..).map(|mark| Mark(mark.to_be_bytes()));
        marks.filter(|mark| seen.shard_of(*mark) == 0).nth(number).unwrap()
    }

    #[test]
    fn a_flood_costs_only_its_sender_and_nothing_is_taken_twice() {
        let seen = SeenProofs::new(100 * SHARDS);
        let (flooder, other) = (user(&seen, 1), user(&seen, 2));
        seen.take_once(other, &proof(0, 990), 1000).unwrap();
        for number in 0..1000 {
            let now = 1000 + number / 25;
            seen.take_once(flooder, &proof(number, now), now).unwrap();
            assert!(seen.count() <= 100);
        }
        for number in 0..1000 {
            assert!(seen.take_once(flooder, &proof(number, 1000 + number / 25), 1040).is_err());
        }
        assert!(seen.take_once(other, &proof(0, 990), 1040).is_err());
        seen.take_once(other, &proof(1, 990), 1040).unwrap();
    }

    #[test]
    fn too_many_users_are_refused_until_their_proofs_run_out() {
        let seen = SeenProofs::new(100 * SHARDS);
        (0..100)
            .for_each(|number| seen.take_once(user(&seen, number), &proof(0, 1000), 1000).unwrap());
        assert_eq!(
            seen.take_once(user(&seen, 100), &proof(0, 1000), 1000).unwrap_err().code,
            Code::Overloaded
        );
        seen.take_once(user(&seen, 100), &proof(0, 1061), 1061).unwrap();
        assert_eq!(seen.count(), 1);
        // The clock is set back.
        assert!(seen.take_once(user(&seen, 0), &proof(0, 1000), 1000).is_err());
    }
}
