//! Drop-postponing, from ProboScope: a drop rule is first installed as a *stand-in* that marks its packets and
//! sends them to a neighbour, which drops them. A probe can see that rule go live. It is then made a real drop,
//! which changes nothing for traffic.

use crate::model::{Action, Command, Field, FlowMod, Instructions, Rule};
use crate::proxy::tags::Source;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;

fn mark(env: &Env<'_>) -> Action {
    Action::SetField(Field::EthSrc, env.settings.tags.source(Source::Doomed))
}

pub fn adds_drop_rule(request: &FlowMod) -> bool {
    request.command == Command::Add && *request.rule.instructions == Instructions::default()
}

/// The request to send in place of one that adds a drop rule, if that rule can have a stand-in.
pub fn stand_in(request: &FlowMod, expected: &Expected, env: &Env<'_>) -> Option<FlowMod> {
    let rule = &request.rule;
    // Sending an unchanged rule again should change nothing.
    if !expected.is_certain()
        || expected.shadow().get(rule).is_some_and(|old| old.instructions == rule.instructions)
    {
        return None;
    }
    let ingress = rule.matches.exact(Field::InPort);
    let mut ports = expected.surroundings().ports.keys();
    let exit = *ports.rfind(|&&port| ingress != Some(port.0.into()) && env.links.can_doom(env.end(port)))?;
    let instructions = Instructions::applying([mark(env), Action::output(exit)]).into();
    Some(FlowMod { rule: Rule { instructions, ..rule.clone() }, ..*request })
}

pub fn is_stand_in(rule: &Rule, env: &Env<'_>) -> bool {
    !env.settings.observe_only
        && matches!(&rule.instructions.apply[..], [first, Action::Output { .. }] if *first == mark(env))
}

/// The request that makes a stand-in the drop rule that it stands for, unless the controller has replaced it since.
pub fn real_drop(stand_in: &Rule, expected: &Expected) -> Option<FlowMod> {
    expected.shadow().get(stand_in).filter(|now| now.instructions == stand_in.instructions)?;
    let rule =
        Rule::new(stand_in.table, stand_in.priority, stand_in.matches.clone(), Instructions::default());
    Some(FlowMod::new(Command::ModifyStrict, rule))
}
