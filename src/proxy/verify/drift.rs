//! When a switch's shadow is compared with its reference, and what is logged of the result.

use std::sync::Arc;

use super::env::Env;
use super::outbox::Outbox;
use super::timing::DRIFT_SETTLE;
use crate::model::{Change, Ruleset};
use crate::proxy::drift::{Compared, Comparison, Reference};
use crate::proxy::event::{Drift, Event};
use crate::proxy::time::Time;

pub struct DriftWatch {
    reference: Option<Arc<Reference>>,
    /// When something that is compared last changed, unless that has been compared since.
    changed: Option<Time>,
    is_comparing: bool,
    drift: Option<Drift>,
    /// Why the last comparison could not tell, if it could not. The same reason is not logged twice running.
    unknown: Option<String>,
}

impl DriftWatch {
    pub fn new(reference: Option<Arc<Reference>>, now: Time) -> Self {
        DriftWatch {
            changed: reference.is_some().then_some(now),
            reference,
            is_comparing: false,
            drift: None,
            unknown: None,
        }
    }

    pub fn drift(&self) -> Option<&Drift> {
        self.drift.as_ref()
    }

    pub fn set_reference(&mut self, reference: Option<Arc<Reference>>, env: &Env<'_>, out: &mut Outbox<'_>) {
        self.changed = reference.is_some().then_some(env.now);
        self.reference = reference;
        if self.reference.is_none() {
            self.conclude(Compared::Equivalent, env, out);
        }
    }

    pub fn note(&mut self, change: &Change, now: Time) {
        let Some(reference) = &self.reference else { return };
        let matters = match change {
            Change::Rule { before, after } => {
                before != after && before.iter().chain(after).any(|rule| !reference.ignore.takes(rule))
            }
            Change::Group { before, after } => before != after,
            Change::Meter { .. } => false,
        };
        if matters {
            self.changed = Some(now);
        }
    }

    /// When the next comparison is due.
    pub fn due(&self) -> Option<Time> {
        self.changed.filter(|_| !self.is_comparing).map(|changed| changed + DRIFT_SETTLE)
    }

    /// The comparison to run now, if one is due.
    pub fn poll_comparison(&mut self, shadow: &Ruleset, env: &Env<'_>) -> Option<Comparison> {
        let reference = self.due().filter(|&due| due <= env.now).and_then(|_| self.reference.clone())?;
        (self.changed, self.is_comparing) = (None, true);
        Some(Comparison::new(env.dpid, shadow, reference))
    }

    /// Takes a comparison's result. It is dropped if the rules have changed meanwhile.
    pub fn take_result(&mut self, result: Compared, env: &Env<'_>, out: &mut Outbox<'_>) {
        self.is_comparing = false;
        if self.changed.is_none() && self.reference.is_some() {
            self.conclude(result, env, out);
        }
    }

    fn conclude(&mut self, result: Compared, env: &Env<'_>, out: &mut Outbox<'_>) {
        let logged = self.unknown.take();
        match result {
            Compared::Equivalent => {
                self.drift.take().into_iter().for_each(|_| out.log(Event::DriftCleared(env.dpid)))
            }
            Compared::Drifted(drift) => {
                if self.drift.replace(drift.clone()).is_none() {
                    out.log(Event::Drift(drift));
                }
            }
            Compared::Unknown(why) => {
                if logged.as_ref() != Some(&why) {
                    out.warn(
                        "drift_unknown",
                        format!("the rules cannot be compared with the reference: {why}"),
                    );
                }
                self.unknown = Some(why);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::verify::fixture::{Fixture, route};

    #[test]
    fn drift_is_logged_once_the_rules_have_settled_and_a_stale_result_is_dropped() {
        let stray = route(1, "output:1");
        let (mut fixture, expected) = Fixture::holding(&[&stray]);
        let mut watch = DriftWatch::new(Some(Arc::default()), fixture.now);
        assert!(fixture.call(|env, _| watch.poll_comparison(expected.shadow(), env)).is_none());
        for changes_meanwhile in [true, false] {
            fixture.now = watch.due().unwrap();
            let comparison = fixture.call(|env, _| watch.poll_comparison(expected.shadow(), env)).unwrap();
            if changes_meanwhile {
                watch.note(&Change::added(Arc::clone(&stray)), fixture.now);
            }
            fixture.call(|env, out| watch.take_result(comparison.run(), env, out));
            assert_eq!(matches!(fixture.take_events()[..], [Event::Drift(_)]), !changes_meanwhile);
        }
        fixture.call(|env, out| watch.set_reference(None, env, out));
        assert!(matches!(fixture.take_events()[..], [Event::DriftCleared(_)]));
    }
}
