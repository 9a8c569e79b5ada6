//! The requests that have left the journal without an error, kept only while something wants to know of them.

use std::collections::VecDeque;

use super::request::Request;
use crate::proxy::ids::Seq;

/// Any more than this are not kept.
const MOST: usize = 1 << 16;

#[derive(Default)]
pub struct Accepted(Option<VecDeque<(Seq, Request)>>);

impl Accepted {
    /// Starts or stops keeping them.
    pub fn keep(&mut self, is_wanted: bool) {
        if is_wanted != self.0.is_some() {
            self.0 = is_wanted.then(VecDeque::new);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.as_ref().is_none_or(VecDeque::is_empty)
    }

    /// Takes out the oldest.
    pub fn pop(&mut self) -> Option<(Seq, Request)> {
        let kept = self.0.as_mut()?;
        let oldest = kept.pop_front();
        if kept.is_empty() {
            kept.shrink_to(16);
        }
        oldest
    }

    #[inline]
    pub(super) fn push(&mut self, seq: Seq, request: Request) {
        if let Some(kept) = self.0.as_mut().filter(|kept| kept.len() < MOST) {
            kept.push_back((seq, request));
        }
    }
}
