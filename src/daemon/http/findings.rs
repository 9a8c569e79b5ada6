//! A switch's abilities in an operator's words, each with what flowproof does less of where it is lacking.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::proxy::{Abilities, LinkAbilities, Listings, Medium, PacketInFormat};

/// Counters that lag by this much are a limit. Open vSwitch's usual half second is not.
const LATE_COUNTERS: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    pub text: String,
    /// What flowproof does less of because of it.
    pub limit: Option<String>,
}

fn plain(text: impl Into<String>) -> Finding {
    Finding { text: text.into(), limit: None }
}

fn limiting(text: impl Into<String>, limit: &str) -> Finding {
    Finding { text: text.into(), limit: Some(limit.into()) }
}

fn ability(known: Option<bool>, has: &str, lacks: &str, limit: &str) -> Option<Finding> {
    known.map(|known| if known { plain(has) } else { limiting(lacks, limit) })
}

fn span(time: Duration) -> String {
    match time.as_millis() {
        0 => "under 1 ms".into(),
        millis @ 1..1000 => format!("{millis} ms"),
        1000..10_000 => format!("{:.1} s", time.as_secs_f64()),
        _ => format!("{} s", time.as_secs()),
    }
}

/// What is not yet known of the switch itself is left out. Limits come first.
pub(super) fn findings(known: &Abilities) -> Vec<Finding> {
    let parts = [of_connection(known), of_tables(known), of_counters(known), of_listings(known)];
    let mut all: Vec<_> = parts.into_iter().flatten().flatten().collect();
    all.extend(known.links.iter().flat_map(of_link));
    all.sort_by_key(|finding| finding.limit.is_none());
    all
}

fn of_connection(known: &Abilities) -> Vec<Option<Finding>> {
    vec![
        ability(
            known.hears_packet_ins,
            "Sends PacketIns to flowproof.",
            "Sends no PacketIns on the controller's connection.",
            "It gets no catch rules, so no probe is seen there.",
        ),
        match known.packet_in_format {
            PacketInFormat::Standard => None,
            PacketInFormat::Nicira => Some(plain("Uses Nicira's PacketIn format.")),
            PacketInFormat::Nicira2 => Some(plain("Uses Nicira's second PacketIn format.")),
        },
    ]
}

fn of_tables(known: &Abilities) -> Vec<Option<Finding>> {
    vec![
        (known.is_open_vswitch == Some(true)).then(|| plain("Is Open vSwitch, and so has a flow cache.")),
        known.room.map(|room| plain(format!("Has room for {room} rules in table 0."))),
        (known.shares_room == Some(true)).then(|| plain("Shares its room between tables.")),
        ability(
            known.keeps_cookies,
            "Keeps cookies.",
            "Keeps no cookies.",
            "Catch rules are known by their match and priority, and a request that names a cookie has the tables read afresh.",
        ),
        known.lag.map(|lag| plain(format!("Forwards by a change {} after it answers.", span(lag)))),
        known.installs_without_buffer.map(|installs| match installs {
            true => plain("Installs a rule whose buffer is gone, and then reports an error."),
            false => plain("Refuses a rule whose buffer is gone."),
        }),
        ability(
            known.reports_liveness,
            "Says which ports are live.",
            "Does not say which ports are live.",
            "Fast failover is followed only by whether ports are up.",
        ),
    ]
}

fn of_counters(known: &Abilities) -> Vec<Option<Finding>> {
    let lag = |lag| {
        let text = format!("Takes up to {} to count a packet.", span(lag));
        if lag < LATE_COUNTERS { plain(text) } else { limiting(text, "Evidence from counters is that late.") }
    };
    vec![
        ability(
            known.keeps_counters,
            "Counts each rule's packets.",
            "Does not count each rule's packets.",
            "A rule that no probe can prove is only read back.",
        ),
        known.counter_lag.map(lag),
    ]
}

fn of_listings(known: &Abilities) -> Vec<Option<Finding>> {
    let splitting = match known.listings {
        Listings::ShortPieces => Some(false),
        Listings::Whole | Listings::SlowPieces => known.splits_listings,
    };
    vec![
        ability(
            known.lists_table_miss,
            "Lists its table-miss rules.",
            "Does not list its table-miss rules.",
            "Reading back cannot show that one is lost.",
        ),
        ability(
            splitting,
            "Splits a long listing of rules.",
            "Cannot split a long listing of rules.",
            "Rules are read back in pieces, and a table too long for one message may go unverified.",
        ),
        (known.listings == Listings::SlowPieces).then(|| {
            limiting(
                "Lists its rules slowly.",
                "They are read back in pieces and less often, so a lost or stray rule may be found later.",
            )
        }),
        known.listing_time.map(|time| plain(format!("Took {} over its last read-back.", span(time)))),
    ]
}

fn of_link(link: &LinkAbilities) -> impl Iterator<Item = Finding> {
    let name =
        format!("The link from port {} to switch {} port {}", link.port, link.peer.dpid, link.peer.port);
    let is_ordinary = !link.adds_metadata && !link.filters_frames;
    let medium = match link.medium {
        Medium::Cable => is_ordinary.then(|| plain(format!("{name} is a direct cable."))),
        Medium::Unknown => Some(limiting(
            format!("{name} is not yet known to be a cable."),
            "No probe crosses it until it is.",
        )),
        Medium::Shared => Some(limiting(
            format!("{name} is a shared segment, which may have hosts."),
            "No probe crosses it.",
        )),
    };
    let metadata = link
        .adds_metadata
        .then(|| limiting(format!("{name} adds a tunnel id or other metadata."), "No probe comes in by it."));
    let filter = link.filters_frames.then(|| {
        limiting(format!("{name} drops or changes some frames."), "No probe crosses it in that direction.")
    });
    [medium, metadata, filter].into_iter().flatten()
}
