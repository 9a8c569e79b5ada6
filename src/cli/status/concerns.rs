//! The lines of `flowproof status` for the warnings that still hold.

use super::{SHOWN, span};
use crate::daemon::http::api::{Concern, SwitchOverview, UnverifiedConnection};

fn lines(subject: &str, concern: &Concern) -> [String; 2] {
    let title = format!("CONCERN on {subject} ({}, for {}):", concern.code, span(concern.age));
    [String::new(), format!("{title} {}", concern.message)]
}

fn left_out(all: usize, what: &str) -> Vec<String> {
    match all.saturating_sub(SHOWN) {
        0 => Vec::new(),
        more => vec![String::new(), format!("{more} more {what}; --json lists all")],
    }
}

pub(super) fn of_switch(switch: &SwitchOverview) -> impl Iterator<Item = String> {
    let dpid = &switch.state.dpid;
    let shown = switch.concerns.iter().take(SHOWN).flat_map(|concern| lines(dpid, concern));
    shown.chain(left_out(switch.concerns.len(), &format!("on {dpid}")))
}

pub(super) fn of_connections(connections: &[UnverifiedConnection]) -> impl Iterator<Item = String> {
    let shown = connections.iter().take(SHOWN).flat_map(|connection| {
        let from = connection.peer.as_ref().map_or(String::new(), |peer| format!(" from {peer}"));
        let of = connection.dpid.as_ref().map_or(String::new(), |dpid| format!(" of {dpid}"));
        lines(&format!("the connection{of}{from}"), &connection.concern)
    });
    shown.chain(left_out(connections.len(), "connections"))
}
