//! Whether a probe that passes earns its rule `wire` or `pipeline` evidence.
//!
//! Those grades say that the packet was seen to leave as the rule says, or was seen to be stopped by a rule that drops.
//! A probe that stays away shows only that the packet did not go where it would without the rule. It could have been
//! dropped or sent anywhere, so it never proves an output or a step to another table. Some copy must arrive that
//! would not if the rule dropped it.

use crate::model::{Action, PortNo, Rule};
use crate::pipeline::Step;
use crate::probe::{Proof, Surroundings, View};

/// `gets_past` says whether such a copy arrives.
pub fn shows_action(
    rule: &Rule,
    proof: Option<Proof>,
    view: &View,
    steps: &[Step],
    surroundings: &Surroundings,
    gets_past: impl FnOnce() -> bool,
) -> bool {
    let Some(step) = steps.iter().find(|step| step.table == rule.table) else { return false };
    let instructions = &rule.instructions;
    let runs_action_set = instructions.goto.is_none() && !instructions.clear;
    let inherited = step.state.action_set.iter().filter(|_| runs_action_set);
    let is_output = |action: &&Action| matches!(action, Action::Output { .. } | Action::Group(_));
    let mut outputs = instructions.actions().chain(inherited).filter(is_output).peekable();
    let is_seen = |action: &Action| match *action {
        Action::Output { port, .. } if port.is_physical() => surroundings.port(port).catch,
        Action::Output { port: PortNo::CONTROLLER, .. } => true,
        _ => !view.leaks,
    };
    match proof {
        Some(Proof::Arrival) => outputs.all(is_seen),
        Some(Proof::Silence) if instructions.goto.is_none() && outputs.peek().is_none() => true,
        Some(Proof::Silence) => outputs.all(is_seen) && gets_past(),
        None => false,
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use crate::proxy::verify::fixture::{Fixture, probe, route, rule};
    use crate::proxy::verify::predict::{Aim, predict};

    #[test]
    fn only_what_is_seen_to_leave_or_to_be_dropped_is_proved() {
        let shows = |actions: &str, beneath: &str| {
            let (watched, beneath) = (route(1, actions), rule(&format!("priority=1,actions={beneath}")));
            let (mut fixture, expected) = Fixture::holding(&[&watched, &beneath]);
            let aim = Aim::Present(Arc::clone(&watched));
            fixture.call(|env, _| predict(&probe(1), &aim, &expected, env)).unwrap().shows_action
        };
        assert!(shows("CONTROLLER", "drop") && shows("drop", "CONTROLLER"));
        // The probe comes in by port 1, so the output to that port is never made.
        assert!(!shows("output:1", "CONTROLLER") && !shows("CONTROLLER,output:1", "drop"));
        assert!(!shows("goto_table:1", "CONTROLLER"));
        // Here one copy stays away, and another is seen to leave.
        assert!(shows("CONTROLLER", "CONTROLLER,set_field:1->ip_dscp,CONTROLLER"));
    }
}
