//! Whether a switch's listing of a rule or group is the one that was sent. Switches do not echo every detail.

use crate::model::{Action, Field, Group, GroupKind, Instructions, VLAN_PRESENT};

/// An action without what switches list differently from how it was sent.
fn plain(action: &Action) -> Action {
    match *action {
        Action::Output { port, .. } => Action::output(port),
        Action::SetField(Field::VlanVid, vid) => Action::SetField(Field::VlanVid, vid | VLAN_PRESENT),
        ref other => other.clone(),
    }
}

fn same_set(sent: &[Action], listed: &[Action]) -> bool {
    let sorted = |actions: &[Action]| {
        let mut actions: Vec<Action> = actions.iter().map(plain).collect();
        actions.sort();
        actions
    };
    sent == listed || sorted(sent) == sorted(listed)
}

/// Whether `listed` is a fair listing of the instructions that were sent.
pub fn lists_instructions(sent: &Instructions, listed: &Instructions) -> bool {
    let rest = |all: &Instructions| {
        (
            all.meter,
            all.clear,
            all.goto,
            all.metadata.map(|(value, mask)| (value & mask, mask)).filter(|&(_, mask)| mask != 0),
        )
    };
    sent == listed
        || rest(sent) == rest(listed)
            && sent.opaque == listed.opaque
            && sent.apply.iter().map(plain).eq(listed.apply.iter().map(plain))
            && same_set(&sent.write, &listed.write)
}

pub fn lists_group(sent: &Group, listed: &Group) -> bool {
    let is_opaque = |action: &Action| matches!(action, Action::Opaque(_));
    sent.kind == listed.kind
        && sent.buckets.len() == listed.buckets.len()
        && sent.buckets.iter().zip(&listed.buckets).all(|(sent_bucket, bucket)| {
            (sent.kind != GroupKind::Select || sent_bucket.weight == bucket.weight)
                && (sent.kind != GroupKind::FastFailover
                    || (sent_bucket.watch_port, sent_bucket.watch_group)
                        == (bucket.watch_port, bucket.watch_group))
                && (same_set(&sent_bucket.actions, &bucket.actions)
                    || sent_bucket.actions.iter().chain(&bucket.actions).any(is_opaque))
        })
}
