//! The lines of `flowproof status` that say what switches have been shown to do.

use crate::daemon::http::api::{Finding, SwitchOverview};

/// The kinds of switch that are spelled out in brief, and the switches that are named for each.
const KINDS_SHOWN: usize = 10;
const SWITCHES_NAMED: usize = 3;

/// Switches with the same description and the same findings.
struct Kind<'a> {
    description: Option<&'a str>,
    findings: Vec<&'a Finding>,
    dpids: Vec<&'a str>,
}

impl<'a> Kind<'a> {
    fn of(switch: &'a SwitchOverview) -> Self {
        Kind {
            description: switch.abilities.description.as_deref(),
            findings: switch.abilities.findings.iter().collect(),
            dpids: vec![&switch.state.dpid],
        }
    }

    fn is_blank(&self) -> bool {
        self.description.is_none() && self.findings.is_empty()
    }

    fn lines(&self) -> Vec<String> {
        let (named, others) = self.dpids.split_at(self.dpids.len().min(SWITCHES_NAMED));
        let mut title = named.join(", ");
        if !others.is_empty() {
            title += &format!(" and {} more", others.len());
        }
        // The quotes set the switch's words apart from ours.
        if let Some(description) = self.description {
            title += &format!(": \"{}\"", description.replace('"', "\\\""));
        }
        let mut lines = vec![String::new(), title];
        lines.extend(self.findings.iter().map(|finding| match &finding.limit {
            Some(limit) => format!("  LIMIT: {} {limit}", finding.text),
            None => format!("  {}", finding.text),
        }));
        if self.is_blank() {
            lines.push("  Nothing is known yet.".into());
        }
        lines
    }
}

/// Every finding of every switch.
pub(super) fn in_full(switches: &[SwitchOverview]) -> Vec<String> {
    switches.iter().flat_map(|switch| Kind::of(switch).lines()).collect()
}

/// Descriptions and limits, given once for all the switches that share them. Kinds with limits come first.
pub(super) fn in_brief(switches: &[SwitchOverview]) -> Vec<String> {
    let mut kinds: Vec<Kind<'_>> = Vec::new();
    for mut new in switches.iter().map(Kind::of) {
        new.findings.retain(|finding| finding.limit.is_some());
        match kinds
            .iter_mut()
            .find(|kind| kind.description == new.description && kind.findings == new.findings)
        {
            Some(kind) => kind.dpids.extend(new.dpids),
            None if new.is_blank() => {}
            None => kinds.push(new),
        }
    }
    kinds.sort_by_key(|kind| kind.findings.is_empty());
    let mut lines: Vec<_> = kinds.iter().take(KINDS_SHOWN).flat_map(Kind::lines).collect();
    let left_out: usize = kinds.iter().skip(KINDS_SHOWN).map(|kind| kind.dpids.len()).sum();
    if left_out > 0 {
        lines.extend([String::new(), format!("{left_out} more; --abilities lists all")]);
    }
    lines
}
