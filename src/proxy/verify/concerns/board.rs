//! The open concerns with one code: logging each once as it begins and ends, and naming only a few.

use std::collections::BTreeMap;

use super::timing::NAMED;
use crate::proxy::concern::Concern;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::outbox::Outbox;

/// Something that may become a concern.
pub trait Matter {
    /// What tells one from another.
    type Key: Ord + Clone;
    const CODE: &'static str;

    fn message(&self, key: &Self::Key) -> String;

    /// The message for this many that are not named.
    fn others(count: usize) -> String;
}

pub struct Board<M: Matter> {
    named: BTreeMap<M::Key, Concern>,
    others: Option<Concern>,
}

impl<M: Matter> Default for Board<M> {
    fn default() -> Self {
        Board { named: BTreeMap::new(), others: None }
    }
}

impl<M: Matter> Board<M> {
    pub fn list(&self) -> impl Iterator<Item = &Concern> {
        self.named.values().chain(&self.others)
    }

    /// Ends one concern, if it is open.
    pub fn end(&mut self, key: &M::Key, why: &str, env: &Env<'_>, out: &mut Outbox<'_>) {
        if let Some(concern) = self.named.remove(key) {
            out.log(concern.ended(env.dpid, why));
        }
    }

    /// Makes the concerns those of `sure`. `uncounted` more were too many to keep, and `why` is for any that end.
    pub fn show(
        &mut self,
        sure: &BTreeMap<&M::Key, &M>,
        uncounted: usize,
        why: &str,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let over: Vec<_> = self.named.keys().filter(|key| !sure.contains_key(key)).cloned().collect();
        over.iter().for_each(|key| self.end(key, why, env, out));
        // If each free place were filled from a crowd, the log would get the whole crowd as it thins out.
        let takes_more = self.others.is_none() || self.named.is_empty() || sure.len() <= NAMED;
        for (&key, matter) in sure {
            if let Some(concern) = self.named.get_mut(key) {
                concern.message = matter.message(key);
            } else if takes_more && self.named.len() < NAMED {
                let concern = Concern::new(M::CODE, matter.message(key), env.now);
                out.log(concern.raised(env.dpid));
                self.named.insert(key.clone(), concern);
            }
        }
        let unnamed = sure.len() - self.named.len();
        let message = (unnamed > 0).then(|| M::others(unnamed.saturating_add(uncounted)));
        match (&mut self.others, message) {
            (Some(concern), Some(message)) => concern.message = message,
            (None, Some(message)) => {
                out.log(self.others.insert(Concern::new(M::CODE, message, env.now)).raised(env.dpid))
            }
            (others, None) => {
                others.take().into_iter().for_each(|concern| out.log(concern.ended(env.dpid, "few are left")))
            }
        }
    }
}
