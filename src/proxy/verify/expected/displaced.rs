//! What was known of the versions that requests have replaced, while a refusal could still bring those back.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::model::Change;
use crate::proxy::recollection::Lineage;

#[derive(Clone, Copy)]
pub struct Standing {
    pub lineage: Lineage,
    pub was_lacking: bool,
}

/// Each version is known by its address, which the journal keeps in use.
#[derive(Default)]
pub struct Displaced(FxHashMap<usize, Standing>);

fn address_before(change: &Change) -> Option<usize> {
    match change {
        Change::Rule { before, .. } => before.as_ref().map(|it| Arc::as_ptr(it) as usize),
        Change::Group { before, .. } => before.as_ref().map(|it| Arc::as_ptr(it) as usize),
        Change::Meter { before, .. } => before.as_ref().map(|it| Arc::as_ptr(it) as usize),
    }
}

impl Displaced {
    /// Takes a request's change. Nothing is kept of an ordinary version, which a controller sent and the switch has.
    #[inline]
    pub fn note(&mut self, change: &Change, standing: impl FnOnce() -> Option<Standing>) {
        if let Some(address) = address_before(change) {
            let unusual = standing().filter(|it| it.was_lacking || it.lineage != Lineage::default());
            match unusual {
                Some(standing) => self.0.insert(address, standing),
                // An earlier version may have had this address.
                None => self.0.remove(&address),
            };
        }
    }

    /// That of the version which a refusal's change brings back.
    pub fn restored_by(&self, change: &Change) -> Option<Standing> {
        self.0.get(&address_before(&change.reversed())?).copied()
    }

    pub fn clear(&mut self) {
        if !self.0.is_empty() {
            self.0 = FxHashMap::default();
        }
    }
}
