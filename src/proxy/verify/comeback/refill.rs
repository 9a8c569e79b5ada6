//! Which lost rules a learning controller will send again when a packet needs them. Nothing here changes anything.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use crate::model::{Field, Header, PortNo, Rule, TableId};
use crate::proxy::recollection::Source;
use crate::proxy::subject::Subject;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::predict::passage;

/// A rule's table and priority, and the bits that it matches.
type Kind = (TableId, u16, Vec<(Field, u128)>);

fn kind(rule: &Rule) -> Kind {
    (rule.table, rule.priority, rule.matches.fields().map(|(field, _, mask)| (field, mask)).collect())
}

/// The kinds of rule that the controller has been seen to send on demand.
pub struct Refills(FxHashSet<Kind>);

impl Refills {
    pub fn of(expected: &Expected) -> Self {
        let on_demand = expected.records().iter().filter(|it| it.note().lineage.source == Source::OnDemand);
        Refills(on_demand.map(|record| kind(record.rule())).collect())
    }

    /// Whether a rule that the switch lacks is of such a kind, or of unknown origin, and its packets now go to the
    /// controller. A rule that was sent unasked is not, since nothing shows that the controller will send it again.
    pub fn include(&self, rule: &Arc<Rule>, expected: &Expected, env: &Env<'_>) -> bool {
        let is_found = expected.records().lineage(&Subject::of(rule)).source == Source::Found;
        (is_found || self.0.contains(&kind(rule))) && reaches_controller(rule, expected, env)
    }
}

fn reaches_controller(rule: &Rule, expected: &Expected, env: &Env<'_>) -> bool {
    let port = expected.surroundings().ports.keys().copied().find(|port| port.is_physical());
    let mut packet = Header::default().arriving_on(port.unwrap_or(PortNo(1)));
    rule.matches.impose(&mut packet);
    passage(&packet, &[], expected, env)
        .path
        .iter()
        .any(|hit| hit.instructions.outputs_to(PortNo::CONTROLLER))
}
