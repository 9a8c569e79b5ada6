//! Where a rule surely sends the packets that it counts, going by its own instructions.

use crate::model::{Action, Field, GroupKind, PortNo, Rule, Ruleset, TableId};

/// The most actions that are looked at for one rule, those in its groups included.
const ACTIONS: usize = 256;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Exits {
    /// Each gets a copy of every packet, other than those that came in by it.
    pub ports: Vec<PortNo>,
    pub table: Option<TableId>,
    /// Whether it drops some packets by right: those whose TTL runs out, or that overflow a queue.
    pub may_drop: bool,
}

pub fn ingress(rule: &Rule) -> Option<PortNo> {
    rule.matches.exact(Field::InPort).map(|port| PortNo(port as u32))
}

impl Exits {
    /// There are none for a rule with a meter, or with anything that is not modelled.
    pub fn of(rule: &Rule, rules: &Ruleset) -> Exits {
        let instructions = &rule.instructions;
        if instructions.meter.is_some() || instructions.opaque_parts().next().is_some() {
            return Exits::default();
        }
        // A group that an earlier table has written to the action set would take the place of a written output.
        let owns_action_set =
            instructions.clear || rule.table == TableId(0) || rules.groups().next().is_none();
        let has_group = instructions.write.iter().any(|action| matches!(action, Action::Group(_)));
        let written = instructions.write.iter().filter(|action| match action {
            _ if instructions.goto.is_some() => false,
            Action::Output { .. } => owns_action_set && !has_group,
            _ => true,
        });
        let mut exits = Exits { table: instructions.goto, ..Exits::default() };
        let mut actions: Vec<&Action> = instructions.apply.iter().chain(written).collect();
        for _ in 0..ACTIONS {
            match actions.pop() {
                None => return exits,
                Some(&Action::Output { port: PortNo::IN_PORT, .. }) => exits.ports.extend(ingress(rule)),
                Some(&Action::Output { port, .. }) if port.is_physical() && Some(port) != ingress(rule) => {
                    exits.ports.push(port)
                }
                Some(Action::DecNwTtl | Action::DecMplsTtl | Action::SetQueue(_)) => exits.may_drop = true,
                Some(&Action::Group(id)) => {
                    let runs_all = |kind| matches!(kind, GroupKind::All | GroupKind::Indirect);
                    let buckets =
                        rules.group(id).filter(|group| runs_all(group.kind)).map(|group| &group.buckets);
                    actions.extend(
                        buckets.into_iter().flatten().flat_map(|bucket| &bucket.actions).take(ACTIONS),
                    );
                }
                Some(Action::Opaque(_)) => break,
                Some(_) => {}
            }
        }
        Exits::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::ofctl::parse_group;
    use crate::proxy::verify::fixture::rule;

    #[test]
    fn only_outputs_that_every_packet_takes_are_exits() {
        let mut rules = Ruleset::default();
        for group in ["group_id=1,type=indirect,bucket=output:4", "group_id=2,type=select,bucket=output:5"] {
            rules.insert_group(parse_group(group).unwrap());
        }
        let ports = |text| Exits::of(&rule(text), &rules).ports.iter().map(|port| port.0).collect::<Vec<_>>();
        assert_eq!(ports("in_port=1,actions=output:1,output:2,FLOOD,CONTROLLER"), [2]);
        assert_eq!(
            (ports("in_port=1,actions=IN_PORT"), ports("actions=group:1,group:2")),
            (vec![1], vec![4])
        );
        assert_eq!(ports("actions=write_actions(output:3)"), [3]);
        for unsure in ["actions=meter:1,output:2", "table=1,actions=write_actions(output:3)"] {
            assert_eq!(ports(unsure), [0; 0]);
        }
    }
}
