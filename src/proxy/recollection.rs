//! What one switch was told to hold, in a form that outlasts its connection and can be saved.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::event::Fault;
use super::subject::Subject;
use super::time::Time;
use crate::model::{Change, Dpid, Group, Header, Meter, Rule, Ruleset};
use crate::probe::Sighting;

/// Where a rule, a group or a meter came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Source {
    #[default]
    Sent,
    /// A controller sent it just after a PacketIn with one of its addresses, as a learning switch does.
    OnDemand,
    /// It was found in the switch, and nothing shows that a controller wants it.
    Found,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lineage {
    pub source: Source,
    /// Whether the controller may have changed it unseen, as just before a crash. That ends when it is listed or sent.
    pub is_doubted: bool,
}

impl Lineage {
    pub const FOUND: Lineage = Lineage { source: Source::Found, is_doubted: false };

    pub fn allows_repair(self) -> bool {
        self.source != Source::Found && !self.is_doubted
    }

    /// The word for it in the API.
    pub fn name(self) -> &'static str {
        match self.source {
            Source::Found => "found",
            _ if self.is_doubted => "remembered",
            Source::Sent | Source::OnDemand => "sent",
        }
    }
}

/// What is known of an item, beside its content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Note {
    pub lineage: Lineage,
    /// For a rule with those timeouts: when the hard one runs out, and the earliest that the idle one can.
    pub hard_end: Time,
    pub idle_end: Time,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Meter(Arc<Meter>),
    Group(Arc<Group>),
    Rule(Arc<Rule>),
}

impl Item {
    pub fn named(subject: &Subject, rules: &Ruleset) -> Option<Item> {
        match subject {
            Subject::Meter(id) => rules.meter(*id).cloned().map(Item::Meter),
            Subject::Group(id) => rules.group(*id).cloned().map(Item::Group),
            Subject::Rule(key) => rules.get(key).cloned().map(Item::Rule),
        }
    }

    pub fn meters_and_groups(rules: &Ruleset) -> impl Iterator<Item = Item> {
        rules.meters().cloned().map(Item::Meter).chain(rules.groups().cloned().map(Item::Group))
    }

    pub fn subject(&self) -> Subject {
        match self {
            Item::Meter(meter) => Subject::Meter(meter.id),
            Item::Group(group) => Subject::Group(group.id),
            Item::Rule(rule) => Subject::of(rule),
        }
    }

    pub fn added(&self) -> Change {
        match self.clone() {
            Item::Meter(meter) => Change::Meter { before: None, after: Some(meter) },
            Item::Group(group) => Change::Group { before: None, after: Some(group) },
            Item::Rule(rule) => Change::added(rule),
        }
    }

    pub fn removed(&self) -> Change {
        self.added().reversed()
    }
}

/// What showed a fault, and so what can show that it is over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ShownBy {
    Listing,
    /// With what came back of it.
    Probe(Box<Header>, Vec<Sighting>),
    /// A probe that can no longer be sent.
    SpentProbe,
    Counters,
}

/// How long a switch had been gone at some time. It may have gone before this process began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Absence {
    pub at: Time,
    pub length: Time,
}

impl Absence {
    pub fn length_at(self, now: Time) -> Time {
        self.length.saturating_add(now.saturating_sub(self.at))
    }
}

/// All but the items. It is small, and is always saved whole.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub faults: Vec<(Fault, ShownBy)>,
    /// The entries whose last changes the switch had not answered for, and may hold in any version.
    pub in_flight: Vec<Subject>,
    /// Whether the controller may have made changes that are not in it.
    pub may_be_outdated: bool,
    pub absence: Option<Absence>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Held(Item, Note),
    Gone(Subject),
}

/// What has to be written for one switch.
#[derive(Debug)]
pub enum Unsaved {
    Whole(Dpid, Vec<Entry>, Summary),
    /// What has changed since the last of these.
    Changes(Dpid, Vec<Entry>, Summary),
    Forgotten(Dpid),
}

impl Unsaved {
    pub fn dpid(&self) -> Dpid {
        match *self {
            Unsaved::Whole(dpid, ..) | Unsaved::Changes(dpid, ..) | Unsaved::Forgotten(dpid) => dpid,
        }
    }
}

#[derive(Debug, Default)]
pub struct Recollection {
    rules: Ruleset,
    /// Those that are not the default.
    notes: FxHashMap<Subject, Note>,
    pub summary: Summary,
}

impl Recollection {
    pub fn new(rules: Ruleset, notes: impl Iterator<Item = (Subject, Note)>, summary: Summary) -> Self {
        Recollection { rules, notes: notes.collect(), summary }
    }

    pub fn rules(&self) -> &Ruleset {
        &self.rules
    }

    pub fn note(&self, subject: &Subject) -> Note {
        let mut note = self.notes.get(subject).copied().unwrap_or_default();
        note.lineage.is_doubted |= self.summary.may_be_outdated;
        note
    }

    /// A copy, for a switch that has since been sent changes which are not in it.
    pub fn outdated(&self) -> Recollection {
        let summary = Summary { may_be_outdated: true, ..self.summary.clone() };
        Recollection { rules: self.rules.clone(), notes: self.notes.clone(), summary }
    }

    pub fn apply(&mut self, entry: Entry) {
        match entry {
            Entry::Held(item, note) => {
                self.rules.apply(&item.added());
                if note != Note::default() {
                    self.notes.insert(item.subject(), note);
                } else if !self.notes.is_empty() {
                    self.notes.remove(&item.subject());
                }
            }
            Entry::Gone(subject) => {
                Item::named(&subject, &self.rules)
                    .into_iter()
                    .for_each(|item| self.rules.apply(&item.removed()));
                self.notes.remove(&subject);
            }
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let items = Item::meters_and_groups(&self.rules).chain(self.rules.rules().cloned().map(Item::Rule));
        items.map(|item| {
            let note = self.note(&item.subject());
            Entry::Held(item, note)
        })
    }
}
