//! Live plans and answers against brute force. Every header is checked as the proxy checks it.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use flowproof::model::{Change, Field, Header, Match, PortNo, Rule, RuleKey, Ruleset, TableId};
use flowproof::packet;
use flowproof::pipeline::{Effect, Overlay, State, Tables, Trace, forms, trace_cautiously};
use flowproof::probe::{Engine, Entry, Leak, NoProbe, Plan, Port, Proof, Question, Site, swap};

use crate::site::{caught, tags};
use crate::small::{Generator, HOST, packets};
use crate::{hits, seeds};

/// One question put to a switch, and the plain definition of a good answer.
pub struct Trial<'a> {
    pub rules: &'a Ruleset,
    pub site: &'a Site,
    pub question: Question,
}

impl<'a> Trial<'a> {
    pub fn new(rules: &'a Ruleset, site: &'a Site, rival: Vec<Change>) -> Self {
        Trial { rules, site, question: Question { rival, ..Question::default() } }
    }

    pub fn without(rules: &'a Ruleset, site: &'a Site, rule: &Arc<Rule>) -> Self {
        Trial::new(rules, site, vec![Change::removed(Arc::clone(rule))])
    }

    /// The packet's way, unless it meets what it should avoid, or switches differ on it.
    fn follow(&self, changes: &[Change], mut header: &Header) -> Option<Trace> {
        let world = Overlay { base: self.rules, changes, live: &|port| Some(self.site.port(port).live) };
        let (mut state, mut next) = (State::default(), Some(TableId(0)));
        while let Some(table) = next {
            let seen = state.packet.apply(header).with(Field::Metadata, state.metadata);
            let hit = world.lookup(table, &seen);
            let meets = |rule: &Arc<Rule>| match self.rules.get(rule) {
                Some(_) => hit.is_some_and(|hit| hit.same_entry(rule)),
                None => rule.table == table && rule.matches.matches(&seen),
            };
            if self.question.avoid.iter().any(meets) {
                return None;
            }
            next = hit.and_then(|rule| state.step(rule, &world, &mut header, &mut Vec::new()));
        }
        let trace = trace_cautiously(&world, header);
        let is_disputed = forms(&trace.outcome, 256).is_err_and(|why| why.is_disputed());
        (!is_disputed && state.action_set.is_empty() && well_formed(&trace.outcome)).then_some(trace)
    }

    /// If the packet may be sent: its way in, its way through, and what it proves.
    pub fn send(&self, header: &Header) -> Option<(Entry, Trace, Option<Proof>)> {
        let entry = self.site.entry(header)?;
        let present = self.follow(&[], header)?;
        let free = |rule: &Rule| self.question.may_refresh.as_ref().is_some_and(|free| free.same_entry(rule));
        if present.path.iter().any(|rule| rule.idle_timeout != 0 && !free(rule)) {
            return None;
        }
        let expected = self.site.view(header.in_port(), &present.outcome).ok()?;
        let rival =
            self.site.view(header.in_port(), &self.follow(&self.question.rival, header)?.outcome).ok();
        let proof = rival.as_ref().and_then(|rival| expected.proof_against(rival));
        self.site.permits(header, &expected, rival.as_ref()).then_some((entry, present, proof))
    }

    pub fn proves(&self, header: &Header) -> Option<Entry> {
        self.send(header).and_then(|(entry, _, proof)| proof.map(|_| entry))
    }

    fn counts(&self, rule: &Rule, header: &Header) -> bool {
        self.send(header).is_some_and(|(_, present, _)| hits(&present, rule))
    }
}

fn well_formed(outcome: &[Effect<Header>]) -> bool {
    outcome.iter().all(|effect| match effect {
        Effect::Emit(copy) => [Field::MplsPayload, Field::MplsTtl]
            .iter()
            .all(|&f| copy.packet.get(f) == 0 || copy.packet.has(f)),
        Effect::Select(buckets) => buckets.iter().all(|(_, bucket)| well_formed(bucket)),
        _ => true,
    })
}

/// Checks every packet of a plan.
pub fn check_plan(rules: &Ruleset, site: &Site, rule: &Arc<Rule>, plan: &Plan, context: &str) {
    let trial = Trial::without(rules, site, rule);
    assert!(plan.probe.iter().all(|probe| trial.proves(probe).is_some()), "{context}: {rule:?}: {plan:?}");
    assert!(plan.counter.iter().all(|header| trial.counts(rule, header)), "{context}: {rule:?}: {plan:?}");
    for (lower, header) in &plan.order {
        assert!(rules.get(lower) == Some(lower) && lower.priority < rule.priority, "{context}: {plan:?}");
        let sent = Trial::new(rules, site, swap(rule, lower)).send(header);
        let shows = sent.is_some_and(|(_, present, proof)| proof.is_some() && hits(&present, rule));
        assert!(shows, "{context}: {rule:?} over {lower:?}: {header:?}");
    }
    for header in plan.probe.iter().chain(&plan.counter).chain(plan.order.iter().map(|(_, header)| header)) {
        let mut normal = header.clone();
        normal.normalise();
        assert!(normal == *header && packet::build(header, b"").is_ok(), "{context}: {header:?}");
    }
}

pub fn engine(rules: &Ruleset, site: &Site) -> Engine {
    let mut engine = Engine::live(site.clone());
    rules
        .groups()
        .for_each(|group| engine.apply(&Change::Group { before: None, after: Some(Arc::clone(group)) }));
    rules.rules().for_each(|rule| engine.apply(&Change::added(Arc::clone(rule))));
    engine
}

pub fn plans(engine: &mut Engine) -> BTreeMap<RuleKey, Plan> {
    std::iter::from_fn(|| engine.next_stale().map(|rule| (RuleKey::of(&rule), engine.plan(&rule)))).collect()
}

pub fn random_site(rng: &mut Rng) -> Site {
    let port = |number| {
        let linked = rng.u8(..3) != 0;
        (PortNo(number), Port { live: rng.u8(..8) != 0, inject: linked && rng.u8(..4) != 0, catch: linked })
    };
    let ports = (1..=4).map(port).collect();
    let leak = [Leak::Never, Leak::OnFault, Leak::OnFault, Leak::Always][rng.usize(..4)];
    Site { ports, tags: tags(1)[..rng.usize(1..=4)].to_vec(), caught: caught(&[2]), leak }
}

/// The small space of packets, with each tag that needs no IPv6.
pub fn tagged_packets() -> Vec<Header> {
    let with = |mut header: Header, tag: &Match| {
        let fits = match tag.exact(Field::EthType) {
            None => header.get(Field::EthSrc) != HOST,
            Some(0x800) => header.get(Field::EthType) == 0x800,
            Some(_) => header.get(Field::EthType) == 0x88b5,
        };
        tag.impose(&mut header);
        fits.then_some(header)
    };
    let single = packets().into_iter().filter(|header| header.get(Field::Vlan2Vid) == 0);
    let tags = tags(1);
    single.flat_map(|header| tags[..3].iter().filter_map(move |tag| with(header.clone(), tag))).collect()
}

#[test]
fn plans_agree_with_brute_force() {
    let (packets, mut probes, mut counters, mut orders) = (tagged_packets(), 0, 0, 0);
    for seed in seeds(60) {
        let mut generator = Generator::new(seed);
        let (rules, site) = (generator.ruleset(), random_site(&mut generator.rng));
        let whole = Trial::new(&rules, &site, Vec::new());
        let traces: Vec<_> =
            packets.iter().filter_map(|header| Some((header, whole.send(header)?.1))).collect();
        for (key, plan) in plans(&mut engine(&rules, &site)) {
            let rule = key.0;
            let context = format!("seed {seed}: {rule:?}: {plan:?}");
            check_plan(&rules, &site, &rule, &plan, &context);
            let trial = Trial::without(&rules, &site, &rule);
            let mut hitting =
                traces.iter().filter(|(_, trace)| hits(trace, &rule)).map(|(header, _)| *header);
            let got = plan.probe.as_ref().ok().and_then(|probe| site.entry(probe));
            if got != Some(Entry::Wire) {
                let better = |header: &&Header| {
                    trial.proves(header).is_some_and(|way| got.is_none_or(|got| way < got))
                };
                assert_eq!(hitting.clone().find(better), None, "{context}");
            }
            if plan.probe.is_err() && plan.counter.is_none() {
                assert_eq!(hitting.find(|header| trial.counts(&rule, header)), None, "{context}");
            }
            assert_ne!(plan.probe, Err(NoProbe::OutOfBudget), "{context}");
            probes += usize::from(plan.probe.is_ok());
            counters += usize::from(plan.counter.is_some());
            orders += plan.order.len();
        }
    }
    assert!(
        probes > 100 && counters > 50 && orders > 20,
        "{probes} probes, {counters} counters, {orders} orders"
    );
}

#[test]
fn answers_agree_with_brute_force() {
    let (packets, mut found, mut refused) = (tagged_packets(), 0, 0);
    for seed in seeds(40) {
        let mut generator = Generator::new(seed);
        let (rules, site) = (generator.ruleset(), random_site(&mut generator.rng));
        let engine = engine(&rules, &site);
        for round in 0..4 {
            let pair = generator.pick(&rules).zip(generator.pick(&rules));
            let pair = pair.filter(|(a, b)| round == 0 && a.table == b.table && a != b);
            let rival = pair.map_or_else(|| vec![generator.change(&rules)], |(a, b)| swap(&a, &b));
            let mut trial = Trial::new(&rules, &site, rival);
            if round % 2 == 1 {
                trial.question.avoid =
                    generator.pick(&rules).into_iter().chain([generator.rule(&rules)]).collect();
                trial.question.may_refresh = rules.rules().find(|rule| rule.idle_timeout != 0).cloned();
            }
            let answer = engine.ask(&trial.question);
            let context = format!("seed {seed}: {:?}: {answer:?}", trial.question);
            match &answer {
                Ok(probe) => assert!(trial.proves(probe).is_some(), "{context}"),
                Err(_) => assert_eq!(packets.iter().find(|h| trial.proves(h).is_some()), None, "{context}"),
            }
            *if answer.is_ok() { &mut found } else { &mut refused } += 1;
        }
    }
    assert!(found > 20 && refused > 20, "{found} found, {refused} refused");
}

#[test]
fn kept_plans_stay_right_and_as_good_as_fresh_ones() {
    for seed in seeds(50) {
        let mut generator = Generator::new(seed);
        let mut site = random_site(&mut generator.rng);
        let mut live = engine(&generator.ruleset(), &site);
        let mut kept = plans(&mut live);
        for step in 0..15 {
            live.apply(&generator.change(live.rules()));
            if generator.rng.u8(..10) == 0 {
                site = random_site(&mut generator.rng);
                live.set_site(site.clone());
            }
            kept.extend(plans(&mut live));
            let rules = live.rules();
            for (key, fresh) in plans(&mut engine(rules, &site)) {
                let (plan, context) = (&kept[&key], format!("seed {seed}, step {step}"));
                check_plan(rules, &site, &key.0, plan, &context);
                let grade =
                    |plan: &Plan| (plan.probe.as_ref().ok().map(|p| site.entry(p)), plan.counter.is_some());
                assert_eq!(grade(plan), grade(&fresh), "{context}: {key:?}: {plan:?}, not {fresh:?}");
            }
        }
    }
}
