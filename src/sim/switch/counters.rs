//! The counters of tables, ports and groups. Those of rules are kept with the rules.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::BufMut;

use crate::model::{Change, GroupId, PortNo, Ruleset, TableId};
use crate::wire::TableStats;

#[derive(Clone, Copy, Default)]
struct Tally {
    packets: u64,
    bytes: u64,
}

impl Tally {
    fn add(&mut self, bytes: usize) {
        self.packets += 1;
        self.bytes += bytes as u64;
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.put_u64(self.packets);
        out.put_u64(self.bytes);
    }
}

#[derive(Clone, Copy, Default)]
struct PortCounters {
    received: Tally,
    sent: Tally,
}

struct GroupCounters {
    added: Duration,
    total: Tally,
    buckets: Vec<Tally>,
}

/// One part of a packet's way through the pipeline.
pub(super) enum Passage {
    Table { table: TableId, matched: bool },
    Group { group: GroupId, buckets: Vec<usize>, bytes: usize },
}

#[derive(Default)]
pub(super) struct Counters {
    /// Lookups and matches.
    tables: BTreeMap<TableId, (u64, u64)>,
    ports: BTreeMap<PortNo, PortCounters>,
    groups: BTreeMap<GroupId, GroupCounters>,
    /// What has yet to show, in order of when it does.
    uncounted: VecDeque<(Duration, Passage)>,
}

impl Counters {
    pub fn received(&mut self, port: PortNo, bytes: usize) {
        self.ports.entry(port).or_default().received.add(bytes);
    }

    pub fn sent(&mut self, port: PortNo, bytes: usize) {
        self.ports.entry(port).or_default().sent.add(bytes);
    }

    /// Notes a passage, which shows from `counted_at`.
    pub fn pass(&mut self, passage: Passage, now: Duration, counted_at: Duration) {
        if counted_at <= now {
            return self.count(passage);
        }
        let at = self.uncounted.partition_point(|&(when, _)| when <= counted_at);
        self.uncounted.insert(at, (counted_at, passage));
    }

    pub fn advance(&mut self, now: Duration) {
        while self.uncounted.front().is_some_and(|&(when, _)| when <= now)
            && let Some((_, passage)) = self.uncounted.pop_front()
        {
            self.count(passage);
        }
    }

    fn count(&mut self, passage: Passage) {
        match passage {
            Passage::Table { table, matched } => {
                let (lookups, matches) = self.tables.entry(table).or_default();
                *lookups += 1;
                *matches += u64::from(matched);
            }
            Passage::Group { group, buckets, bytes } => {
                let Some(group) = self.groups.get_mut(&group) else { return };
                group.total.add(bytes);
                for at in buckets {
                    group.buckets.get_mut(at).into_iter().for_each(|bucket| bucket.add(bytes));
                }
            }
        }
    }

    /// A modify replaces a group, so it starts from zero like a new one.
    pub fn follow(&mut self, change: &Change, now: Duration) {
        let Change::Group { before, after } = change else { return };
        let old = before.as_ref().and_then(|group| self.groups.remove(&group.id));
        if let Some(group) = after {
            let (added, buckets) =
                (old.map_or(now, |old| old.added), vec![Tally::default(); group.buckets.len()]);
            self.groups.insert(group.id, GroupCounters { added, total: Tally::default(), buckets });
        }
    }

    /// The statistics of the first `always` tables, and of any other that holds a rule or has had a lookup.
    pub fn table_stats(&self, rules: &Ruleset, always: u8) -> Vec<TableStats> {
        let stats = |table: TableId| {
            let active = rules.table(table).map_or(0, |table| table.len() as u32);
            let (lookups, matched) = self.tables.get(&table).copied().unwrap_or_default();
            (table.0 < always || active > 0 || lookups > 0).then_some(TableStats {
                table,
                active,
                lookups,
                matched,
            })
        };
        (0..TableId::ALL.0).map(TableId).filter_map(stats).collect()
    }

    /// One `ofp_port_stats`.
    pub fn port_entry(&self, port: PortNo, now: Duration) -> Vec<u8> {
        let PortCounters { received, sent } = self.ports.get(&port).copied().unwrap_or_default();
        let mut out = Vec::new();
        out.put_u32(port.0);
        out.put_u32(0);
        [received.packets, sent.packets, received.bytes, sent.bytes].into_iter().for_each(|n| out.put_u64(n));
        // The eight counters of drops, errors and collisions.
        out.put_bytes(0, 64);
        write_duration(&mut out, now);
        out
    }

    /// One `ofp_group_stats`, with its buckets.
    pub fn group_entry(&self, id: GroupId, rules: &Ruleset, now: Duration) -> Option<Vec<u8>> {
        let group = self.groups.get(&id)?;
        let mut out = Vec::new();
        out.put_u16((40 + 16 * group.buckets.len()) as u16);
        out.put_u16(0);
        out.put_u32(id.0);
        out.put_u32(rules.rules().filter(|rule| rule.instructions.uses_group(id)).count() as u32);
        out.put_u32(0);
        group.total.write(&mut out);
        write_duration(&mut out, now - group.added);
        group.buckets.iter().for_each(|bucket| bucket.write(&mut out));
        Some(out)
    }
}

fn write_duration(out: &mut Vec<u8>, duration: Duration) {
    out.put_u32(duration.as_secs() as u32);
    out.put_u32(duration.subsec_nanos());
}
