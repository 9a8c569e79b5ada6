//! The probe engine's benchmarks: `cargo bench --bench probes [-- SECTION...]`, with `FLOWPROOF_CORPUS` set.
//!
//! The sections are `baseline`, `command`, `updates`, `hosts`, `sets`, `scaling`, `live` and `memory`.

#[path = "../tests/support/corpus.rs"]
mod corpus;
#[path = "../tests/support/site.rs"]
mod site;

#[path = "probes/rulechecker.rs"]
mod rulechecker;

use std::collections::BTreeMap;
use std::hint::black_box;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Instant;

use flowproof::model::{Action, Change, Field, Instructions, Match, PortNo, Rule, Ruleset, TableId};
use flowproof::pipeline::{Overlay, run};
use flowproof::probe::{Analysis, Engine, NoProbe, Order, ProbeSet, Query, Site, Stage, Verdict};

fn rules(root: &Path, name: &str) -> Vec<Arc<Rule>> {
    corpus::document(&root.join(format!("{name}.flows"))).rules.into_iter().map(|entry| entry.rule).collect()
}

/// The shortest time of several runs, in seconds, which leaves out most of what other work costs.
fn best<T>(runs: usize, mut work: impl FnMut() -> T) -> (f64, T) {
    let timed = (0..runs).map(|_| {
        let start = Instant::now();
        let result = black_box(work());
        (start.elapsed().as_secs_f64(), result)
    });
    timed.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
}

/// The mean CPU time of several runs, in seconds. Together they must span many scheduler ticks.
fn cpu<T>(runs: usize, mut work: impl FnMut() -> T) -> (f64, T) {
    let now = || {
        let stats = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
        stats.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9
    };
    let start = now();
    let result = (0..runs).map(|_| black_box(work())).reduce(|_, last| last).unwrap();
    ((now() - start) / runs as f64, result)
}

/// The median, 90th and 99th percentile and maximum of some times, in microseconds.
fn percentiles(mut seconds: Vec<f64>) -> String {
    seconds.sort_by(f64::total_cmp);
    let at = |percent: usize| seconds[(seconds.len() - 1) * percent / 100] * 1e6;
    format!("p50 {:.1}, p90 {:.1}, p99 {:.0}, max {:.0} µs", at(50), at(90), at(99), at(100))
}

fn baseline(root: &Path) {
    for name in ["stanford/yoza_flat", "classbench/acl1_1k"] {
        let rules = rules(root, name);
        let (theirs, sets) = cpu(1, || rulechecker::algorithm_1(&rules));
        let (ours, probes) = cpu(50, || {
            let analysis = Analysis::new(rules.iter().cloned().collect());
            let verdicts = rules.iter().filter_map(|rule| analysis.verdict(rule));
            verdicts.filter(|verdict| matches!(verdict, Verdict::Distinguishable { .. })).count()
        });
        println!(
            "{name}: Algorithm 1 {:.0} ms ({sets} rules with a probe set), flowproof {:.2} ms ({probes}): {:.0} times",
            theirs * 1e3,
            ours * 1e3,
            theirs / ours
        );
    }
}

/// A process's CPU seconds, from the shell's `times` over several runs, and its peak MiB, from GNU time.
fn process(runs: usize, argv: &[&str]) -> (f64, f64) {
    let script = format!("for _ in $(seq {runs}); do \"$@\" >/dev/null || exit; done; times");
    let output = Command::new("bash").args(["-c", &script, "-"]).args(argv).output().unwrap();
    assert!(output.status.success(), "{argv:?}: {}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout).unwrap();
    let seconds = text.lines().last().unwrap().split(' ').map(|time| {
        let (minutes, seconds) = time.trim_end_matches('s').split_once('m').unwrap();
        minutes.parse::<f64>().unwrap() * 60.0 + seconds.parse::<f64>().unwrap()
    });
    let peak = Command::new("time").args(["-f", "%M"]).args(argv).stdout(Stdio::null()).output();
    let peak = String::from_utf8(peak.expect("GNU time is needed").stderr).unwrap();
    (seconds.sum::<f64>() / runs as f64, peak.lines().last().unwrap().parse::<f64>().unwrap() / 1024.0)
}

fn flowproof(runs: usize, path: &Path) -> (f64, f64) {
    process(runs, &[env!("CARGO_BIN_EXE_flowproof"), "probes", "--json", path.to_str().unwrap()])
}

fn command(root: &Path) {
    let targets = [
        ("stanford/yoza_flat", 4),
        ("classbench/acl1_10k", 8),
        ("classbench/fw1_10k", 25),
        ("faucet/at-x510-1", 10),
    ];
    for (name, target) in targets {
        let path = root.join(format!("{name}.flows"));
        // ovs-ofctl does not read the reply headers that it prints.
        let text = std::fs::read_to_string(&path).unwrap();
        let plain = tempfile::NamedTempFile::new().unwrap();
        let lines: Vec<_> = text.lines().filter(|line| !line.starts_with("OFPST_")).collect();
        std::fs::write(&plain, lines.join("\n")).unwrap();
        let (theirs, _) =
            process(5, &["ovs-ofctl", "-OOpenFlow13", "parse-flows", plain.path().to_str().unwrap()]);
        let (ours, peak) = flowproof(5, &path);
        println!(
            "{name}: parse-flows {:.0} ms, probes --json {:.0} ms: {:.2} times (at most {target}), {peak:.0} MiB",
            theirs * 1e3,
            ours * 1e3,
            ours / theirs
        );
    }
}

fn scaling(root: &Path) {
    for family in ["acl1", "fw1", "ipc1"] {
        for size in ["1k", "10k"] {
            let name = format!("classbench/{family}_{size}");
            let (seconds, peak) = flowproof(3, &root.join(format!("{name}.flows")));
            let count = rules(root, &name).len();
            let each = seconds * 1e6 / count as f64;
            println!("{name}: {count} rules, {:.0} ms, {each:.1} µs a rule, {peak:.0} MiB", seconds * 1e3);
        }
    }
}

/// The engine as the proxy runs it.
fn engine(surroundings: Site) -> Engine {
    Engine::live(surroundings).passing_idle_rules()
}

/// A Faucet switch has neighbours on its trunks, and any other on every port.
fn surroundings(name: &str, rules: &Ruleset) -> Site {
    let trunks = site::trunks_linked(rules);
    let ports: Vec<PortNo> = trunks.ports.keys().copied().collect();
    if name.starts_with("faucet") { trunks } else { site::site(ports.clone(), &ports) }
}

/// Makes some changes, and returns how long it takes until every plan holds again.
fn update(engine: &mut Engine, changes: &[Change]) -> f64 {
    let update = || {
        changes.iter().for_each(|change| engine.apply(change));
        while let Some(rule) = engine.next_stale() {
            black_box(engine.plan(&rule));
        }
    };
    best(1, update).0
}

fn probe_set(engine: &mut Engine, rule: &Arc<Rule>) -> ProbeSet {
    std::iter::repeat_with(|| engine.probe_set(rule)).flatten().next().unwrap()
}

/// Adds the rules one by one and then deletes them. Probe sets are in use, so each update also notes its difference.
fn updates(root: &Path) {
    for name in ["stanford/yoza_flat", "faucet/at-x510-1", "classbench/acl1_10k"] {
        let mut forward = rules(root, name);
        forward.sort_by(|a, b| a.precedence(b));
        let surroundings = surroundings(name, &forward.iter().cloned().collect());
        let (mut reverse, mut random) = (forward.clone(), forward.clone());
        reverse.reverse();
        fastrand::Rng::with_seed(1).shuffle(&mut random);
        for (order, rules) in [("forward", forward), ("reverse", reverse), ("random", random)] {
            let mut engine = engine(surroundings.clone());
            for (verb, change) in [("add", Change::added as fn(_) -> _), ("delete", Change::removed)] {
                let mut times = Vec::new();
                for (at, rule) in rules.iter().enumerate() {
                    times.push(update(&mut engine, &[change(Arc::clone(rule))]));
                    if at % 64 == 0 && verb == "add" {
                        probe_set(&mut engine, rule);
                    }
                }
                println!("{name}, {order}, {verb}: {}", percentiles(times));
            }
        }
    }
}

/// Faucet's two rules for a host come and go in the whole pipeline, and then each rule in turn goes and comes back.
fn hosts(root: &Path) {
    let name = "faucet/at-x510-1";
    let rules: Ruleset = rules(root, name).into_iter().collect();
    let mut engine = engine(surroundings(name, &rules));
    update(&mut engine, &rules.rules().cloned().map(Change::added).collect::<Vec<_>>());
    let is_learned = |rule: &Rule, field| {
        rule.table.0 > 2 && rule.matches.exact(field).is_some_and(|mac| mac >> 40 & 1 == 0)
    };
    let learned = [Field::EthSrc, Field::EthDst]
        .map(|field| (field, rules.sorted().into_iter().find(|rule| is_learned(rule, field)).unwrap()));
    let last = *rules.sorted().last().unwrap();
    probe_set(&mut engine, last);
    let host = |number: u64| {
        learned.map(|(field, like)| {
            let matches = like.matches.clone().with(field, 0x0a00_0000_0000 + number * 0x1_0203);
            Arc::new(Rule { matches, ..Rule::clone(like) })
        })
    };
    for (verb, change) in [("learned", Change::added as fn(_) -> _), ("forgotten", Change::removed)] {
        let time = |number| {
            (update(&mut engine, &host(number).map(change)), best(1, || probe_set(&mut engine, last)).0)
        };
        let (plans, sets): (Vec<_>, Vec<_>) = (0..100).map(time).unzip();
        println!(
            "a host is {verb}: plans {}\n  reach sets, when next wanted: {}",
            percentiles(plans),
            percentiles(sets)
        );
    }
    let mut go_and_return = |name: &str, rules: Vec<&Arc<Rule>>| {
        let changes = rules
            .into_iter()
            .flat_map(|it| [Change::removed, Change::added].map(|change| change(Arc::clone(it))));
        let times = changes.map(|change| update(&mut engine, &[change])).collect();
        println!("{name} goes or comes back: {}", percentiles(times));
    };
    let is_host = |rule: &&Arc<Rule>| learned.iter().any(|&(field, _)| is_learned(rule, field));
    go_and_return("one rule of a known host", rules.sorted().into_iter().filter(is_host).collect());
    go_and_return("any one rule", rules.sorted());
}

/// Builds every probe set, and then draws every cover, as the proxy does.
fn sets(root: &Path) {
    let classbench =
        ["acl1", "ipc1", "fw1"].map(|family| ["1k", "10k"].map(|size| format!("classbench/{family}_{size}")));
    let others = ["stanford/yoza_flat", "faucet/at-x510-1", "faucet/ovs-redcables"].map(String::from);
    for name in classbench.into_iter().flatten().chain(others) {
        let rules: Ruleset = rules(root, &name).into_iter().collect();
        let mut engine = engine(surroundings(&name, &rules));
        rules.rules().for_each(|rule| engine.apply(&Change::added(Arc::clone(rule))));
        let plans: Vec<_> =
            std::iter::from_fn(|| engine.next_stale().map(|rule| (engine.plan(&rule), rule))).collect();
        let probed = plans.iter().filter(|(plan, _)| plan.probe.is_ok());
        let (seconds, sets) = cpu(1, || {
            let sets = probed.clone().map(|(_, rule)| probe_set(&mut engine, rule));
            sets.map(|set| (set.is_whole(), set.weight())).collect::<Vec<_>>()
        });
        let capped = sets.iter().filter(|(is_whole, _)| !is_whole).count();
        let megabytes = sets.iter().map(|(_, nodes)| 12 * nodes).sum::<usize>() as f64 / f64::from(1 << 20);
        let (mut calls, mut packets, mut reckoned) = (Vec::new(), 0, 0);
        for (seed, (plan, rule)) in (0..).zip(&plans) {
            for stage in [Stage::Members, Stage::NearMisses, Stage::Random] {
                let (base, has_probe) =
                    (plan.probe.clone().ok().or(plan.counter.clone()), plan.probe.is_ok());
                let order = Order { rule: Arc::clone(rule), stage, base, has_probe, seed };
                let (seconds, cover) = best(1, || engine.cover(&order, &mut reckoned));
                calls.push(seconds);
                packets += cover.map_or(0, |cover| cover.cases.len());
            }
        }
        println!(
            "{name}: {} sets in {seconds:.2} s, {megabytes:.1} MiB, {capped} past the cap\n  {packets} covering packets in {:.2} s (reckoned {:.2} s); one call: {}",
            sets.len(),
            calls.iter().sum::<f64>(),
            reckoned as f64 / 1e6,
            percentiles(calls.clone())
        );
    }
}

fn live(root: &Path) {
    for path in corpus::files(&root.join("faucet"), "flows") {
        let rules = corpus::document(&path).ruleset();
        let surroundings = site::trunks_linked(&rules);
        let mut engine = Engine::live(surroundings.clone());
        rules.rules().for_each(|rule| engine.apply(&Change::added(Arc::clone(rule))));
        let ask = |rule: &Arc<Rule>| {
            let query = Query { alternative: vec![Change::removed(Arc::clone(rule))], ..Query::default() };
            best(3, || engine.answer(&query)).0
        };
        let asks = rules.rules().map(ask).collect();

        let (total, _) = cpu(1, || rules.rules().map(|rule| engine.plan(rule)).collect::<Vec<_>>());
        let (mut tally, mut plans) = (BTreeMap::<String, usize>::new(), Vec::new());
        for rule in rules.rules().cloned() {
            let (seconds, plan) = best(1, || engine.plan(&rule));
            plans.push(seconds);
            let kind = match &plan.probe {
                Ok(probe) => {
                    let views = [&[][..], &[Change::removed(rule)]].map(|changes| {
                        let outcome = run(&Overlay { base: &rules, changes, live: &|_| Some(true) }, probe);
                        surroundings.view(probe.in_port(), &outcome).unwrap()
                    });
                    format!(
                        "{:?} {:?}",
                        surroundings.entry(probe).unwrap(),
                        views[0].proof_against(&views[1]).unwrap()
                    )
                }
                Err(NoProbe::Shadowed(_)) => "Shadowed".into(),
                Err(NoProbe::SameOutcome(_)) => "SameOutcome".into(),
                Err(why) => format!("{why:?}"),
            };
            *tally.entry(kind + if plan.counter.is_some() { " with counter" } else { "" }).or_default() += 1;
        }
        let total = total * 1e3;
        println!("{}: {} rules planned in {total:.0} ms", path.file_stem().unwrap().display(), rules.len());
        println!("  plan: {}\n  ask: {}\n  {tally:?}", percentiles(plans), percentiles(asks));
    }
}

fn resident_megabytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// 1,000 switches with 1,000 rules each. Rules with one output share their instructions.
fn memory(_: &Path) {
    let surroundings = site::site((1..=8).map(PortNo), &[PortNo(1), PortNo(2)]);
    let start = resident_megabytes();
    let table = |_| {
        let outputs = [1, 2].map(|port| Arc::new(Instructions::applying([Action::output(PortNo(port))])));
        let rule = |host: usize| {
            let matches = Match::any().with(Field::EthDst, 0x0200_0000_0000 + host as u64);
            Arc::new(Rule::new(TableId(0), 1, matches, Arc::clone(&outputs[host % 2])))
        };
        (0..1000).map(rule).collect::<Vec<_>>()
    };
    let tables: Vec<_> = (0..1000).map(table).collect();
    let with_rules = resident_megabytes();
    let (seconds, engines) = cpu(1, || {
        let plan = |rules: &Vec<Arc<Rule>>| {
            let mut engine = Engine::live(surroundings.clone());
            rules.iter().for_each(|rule| engine.apply(&Change::added(Arc::clone(rule))));
            while let Some(rule) = engine.next_stale() {
                assert!(engine.plan(&rule).probe.is_ok());
            }
            engine
        };
        tables.iter().map(plan).collect::<Vec<_>>()
    });
    let (rules, own) = (with_rules - start, resident_megabytes() - with_rules);
    println!(
        "{} engines of 1000 rules: rules {rules:.0} MB, engines {own:.0} MB, planned in {seconds:.1} s",
        engines.len()
    );
}

fn main() {
    let Some(root) = corpus::root() else { return };
    let wanted: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    // Memory goes first, before other sections leave freed memory to be used again.
    let sections = [
        ("memory", memory as fn(&Path)),
        ("baseline", baseline),
        ("command", command),
        ("scaling", scaling),
        ("updates", updates),
        ("hosts", hosts),
        ("sets", sets),
        ("live", live),
    ];
    for (name, section) in sections {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            println!("# {name}");
            section(&root);
        }
    }
}
