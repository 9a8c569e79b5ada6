//! Rules that differ only in an address which nothing else cares about, as those of two hosts on one port do.
//!
//! Exchanging the two addresses then turns every packet of one rule into a packet of the other that fares just the
//! same. So the second rule opens no way that the first had not, and a search that failed for one fails for the other.

use super::Surroundings;
use super::surroundings::link_local;
use super::upkeep::Upkeep;
use crate::model::{Action, Field, Header, Match, Rule};

const ADDRESSES: [Field; 4] = [Field::EthSrc, Field::EthDst, Field::Ipv4Dst, Field::Ipv6Dst];
/// Every rule is looked at for each candidate, so there are only this many, and none in a larger ruleset.
const CANDIDATES: usize = 2;
const MOST_RULES: usize = 16_384;

/// Whether two rules have the same place and effect, and match the same but for one address.
fn differ_only_in(field: Field, [rule, other]: [&Rule; 2]) -> bool {
    let addresses = rule.matches.exact(field).zip(other.matches.exact(field));
    (other.table, other.priority, other.idle_timeout == 0)
        == (rule.table, rule.priority, rule.idle_timeout == 0)
        && addresses.is_some_and(|(own, theirs)| {
            own != theirs && other.matches.clone().with(field, own) == rule.matches
        })
        && other.instructions == rule.instructions
}

/// The field in which two rules differ, if they are alike. This looks at every rule.
pub(super) fn likeness(pair: [&Rule; 2], upkeep: &Upkeep, surroundings: &Surroundings) -> Option<Field> {
    let field = ADDRESSES.into_iter().find(|&field| differ_only_in(field, pair))?;
    are_exchangeable(field, pair, upkeep, surroundings).then_some(field)
}

/// The same, for any other rule of the ruleset.
pub(super) fn any_likeness(rule: &Rule, upkeep: &Upkeep, surroundings: &Surroundings) -> Option<Field> {
    let rules = &upkeep.rules;
    let table = rules.table(rule.table).filter(|_| rules.len() <= MOST_RULES)?;
    let mut fields = ADDRESSES.into_iter().filter(|&field| rule.matches.exact(field).is_some());
    // In a single table, no plan costs as much as looking at every rule.
    rules.tables().nth(1)?;
    fields.find(|&field| {
        let family = rule.matches.clone().with_masked(field, 0, 0);
        let others = table.iter_overlapping(&family).filter(|other| differ_only_in(field, [rule, other]));
        others.take(CANDIDATES).any(|other| are_exchangeable(field, [rule, other], upkeep, surroundings))
    })
}

fn are_exchangeable(field: Field, pair: [&Rule; 2], upkeep: &Upkeep, surroundings: &Surroundings) -> bool {
    let (rules, may_be_set) = (&upkeep.rules, upkeep.layout.may_set(field));
    let addresses = pair.map(|rule| rule.matches.exact(field).unwrap_or_default());
    let tells = |set: &Match| {
        set.get(field)
            .is_some_and(|(value, mask)| (addresses[0] & mask == value) != (addresses[1] & mask == value))
    };
    let writes = |action: &Action| matches!(action, Action::SetField(to, value) if *to == field && addresses.contains(value));
    let [one, other] = addresses.map(|address| link_local(&Header::default().with(field, address)));
    let mut buckets = rules.groups().flat_map(|group| &group.buckets).flat_map(|bucket| &bucket.actions);
    one == other
        && !surroundings.tags.iter().chain(&surroundings.caught).any(tells)
        && !surroundings.harmless_sources().any(|set| tells(&set))
        && !buckets.any(writes)
        && !rules.rules().any(|rule| {
            tells(&rule.matches) && !pair.iter().any(|own| own.same_entry(rule))
                || may_be_set && rule.instructions.actions().any(writes)
        })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::formats::ofctl::parse_rule;

    #[test]
    fn two_hosts_are_alike_unless_some_rule_tells_them_apart() {
        let has_like = |texts: &[&str]| {
            let rules = texts.iter().map(|text| Arc::new(parse_rule(text).unwrap())).collect();
            let rule = parse_rule("table=1,dl_dst=0a:00:00:00:00:01,actions=output:1").unwrap();
            any_likeness(&rule, &Upkeep::new(rules), &Surroundings::default()).is_some()
        };
        let other = "table=1,dl_dst=0a:00:00:00:00:02,actions=output:1";
        assert!(has_like(&[other, "dl_dst=01:00:00:00:00:00/01:00:00:00:00:00,actions=drop"]));
        assert!(!has_like(&["table=1,dl_dst=0a:00:00:00:00:02,actions=output:2"]));
        assert!(!has_like(&[other, "dl_dst=0a:00:00:00:00:02,actions=drop"]));
        assert!(!has_like(&[other, "actions=set_field:0a:00:00:00:00:01->eth_dst,goto_table:1"]));
    }
}
