//! Answers to multipart requests.

use super::description::{TABLES, description, table_features};
use super::listing::{in_parts, unsplit};
use super::requests::{BAD_LENGTH, BAD_PORT, Failure};
use super::tables::is_table_miss;
use super::{Connection, Switch};
use crate::model::{Filter, GroupId, MeterId, PortNo, Xid};
use crate::wire::{Aggregate, FlowStats, Frame, Reply, Request, error_type, multipart_type};

const BAD_MULTIPART: Failure = (error_type::BAD_REQUEST, 2);
const PORT_STATS: u16 = 4;
const GROUP_STATS: u16 = 6;

impl Switch {
    pub(super) fn statistics(
        &mut self,
        connection: Connection,
        xid: Xid,
        request: &Request,
    ) -> Result<(), Failure> {
        let listed = self.listed();
        let reply = match request {
            Request::Flow(filter) => {
                self.list(connection, xid, filter);
                return Ok(());
            }
            Request::Aggregate(filter) => Reply::Aggregate(total(&self.flows(filter))),
            Request::Table => Reply::Table(
                self.counters.table_stats(listed, if self.habits.open_vswitch { TABLES } else { 0 }),
            ),
            Request::GroupDesc => Reply::GroupDesc(listed.groups().map(|group| (**group).clone()).collect()),
            Request::MeterConfig(id) => {
                let meters = listed.meters().filter(|meter| *id == MeterId::ALL || *id == meter.id);
                Reply::MeterConfig(meters.map(|meter| (**meter).clone()).collect())
            }
            Request::PortDesc => Reply::PortDesc(self.ports.values().cloned().collect()),
            Request::Other { kind, body, .. } => {
                let parts = in_parts(*kind, self.entries(*kind, body)?, xid);
                self.write(connection, |out| out.extend(parts));
                return Ok(());
            }
        };
        self.write(connection, |out| reply.encode_parts(xid, out));
        Ok(())
    }

    /// The entries of a reply whose type [`Reply`] does not know.
    fn entries(&self, kind: u16, request: &[u8]) -> Result<Vec<Vec<u8>>, Failure> {
        let asked = request.first_chunk().map(|&id| u32::from_be_bytes(id)).ok_or(BAD_LENGTH);
        Ok(match kind {
            multipart_type::DESC => vec![description(&self.habits)],
            multipart_type::TABLE_FEATURES if self.habits.open_vswitch && request.is_empty() => {
                table_features(&self.habits, self.profile.capacity)
            }
            PORT_STATS => match PortNo(asked?) {
                PortNo::ANY => {
                    self.ports.keys().map(|&port| self.counters.port_entry(port, self.now)).collect()
                }
                port if self.ports.contains_key(&port) => vec![self.counters.port_entry(port, self.now)],
                _ => return Err(BAD_PORT),
            },
            GROUP_STATS => {
                let (asked, listed) = (GroupId(asked?), self.listed());
                let groups = listed.groups().filter(|group| asked == GroupId::ALL || asked == group.id);
                groups.filter_map(|group| self.counters.group_entry(group.id, listed, self.now)).collect()
            }
            _ => return Err(BAD_MULTIPART),
        })
    }

    fn list(&mut self, connection: Connection, xid: Xid, filter: &Filter) {
        let (flows, mut parts) = (self.flows(filter), Vec::new());
        let takes = self.habits.listing_time * flows.len() as u32;
        self.burden.listed_rules += flows.len() as u64;
        Reply::Flow(flows).encode_parts(xid, &mut parts);
        let messages = if self.habits.splits_listings {
            Frame::all(&parts).map(|part| part.bytes().to_vec()).collect()
        } else {
            vec![unsplit(&parts)]
        };
        if takes.is_zero() {
            self.write(connection, |out| messages.iter().for_each(|message| out.extend_from_slice(message)));
        } else {
            self.listing.start(connection, messages, self.now, takes);
        }
    }

    fn flows(&self, filter: &Filter) -> Vec<FlowStats> {
        let cookie_mask = if self.habits.keeps_cookies { filter.cookie_mask } else { 0 };
        let mut rules = self.listed().select(&Filter { cookie_mask, ..filter.clone() });
        rules.retain(|rule| self.habits.lists_table_miss || !is_table_miss(rule));
        let stats = rules.iter().map(|rule| self.tables.stats(rule, self.now));
        let shown = |flow| {
            if self.profile.counts { flow } else { FlowStats { packets: u64::MAX, bytes: u64::MAX, ..flow } }
        };
        stats.map(shown).collect()
    }
}

fn total(flows: &[FlowStats]) -> Aggregate {
    flows.iter().fold(Aggregate::default(), |sum, flow| Aggregate {
        packets: sum.packets.saturating_add(flow.packets),
        bytes: sum.bytes.saturating_add(flow.bytes),
        flows: sum.flows + 1,
    })
}
