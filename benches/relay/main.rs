//! The daemon beside a plain TCP relay: `cargo bench --bench relay [-- ROUNDS [PART...]]`, where the parts
//! are `packets`, `flow_mods`, `paced` and `burst`.
//!
//! Each relay stands between the same controller and a ring of three embedded switches with 1,000 rules
//! each, which flowproof monitors on its default settings throughout. Relays take turns, round by round, and
//! each figure is the median of the rounds. The plain relay is haproxy, or socat where only that is installed.
//! With the word `state`, flowproof with a state directory is set beside flowproof without one.

#[path = "../../tests/support/corpus.rs"]
mod corpus;
mod ends;
#[path = "../../tests/support/process.rs"]
mod process;
mod relays;

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use flowproof::formats::ofctl::parse_rule;
use flowproof::model::{Command, FlowMod, Rule, Xid};
use flowproof::sim::{LiveNetwork, Network, Profile};
use flowproof::wire::Message;

use ends::{Channel, Load};
use process::until;
use relays::{Kind, Relay};

const PARTS: [&str; 4] = ["packets", "flow_mods", "paced", "burst"];
const MONITORED: usize = 1000;
const FLOW_MODS: usize = 100_000;
/// How long a flood lasts, and the most that is watched of an installation.
const FLOOD: Duration = Duration::from_millis(400);
const WATCH: Duration = Duration::from_secs(4);

/// Each figure's name, and its value in one round.
type Figures = Vec<(String, f64)>;

fn routes(network: usize, count: usize) -> Vec<Rule> {
    let route = |n: usize| {
        format!("priority=100,ip,nw_dst={network}.{}.{}.{} actions=output:2", n >> 16, n >> 8 & 255, n & 255)
    };
    (0..count).map(|n| parse_rule(&route(n)).unwrap()).collect()
}

fn adds(rules: impl IntoIterator<Item = Rule>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (rule, xid) in rules.into_iter().zip(1000..) {
        Message::FlowMod(FlowMod::new(Command::Add, rule)).encode(Xid(xid), &mut bytes);
    }
    bytes
}

fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

/// The machine's CPU time so far, and the part that its hypervisor gave to others, which spoils the tails.
fn cpu_ticks() -> [f64; 2] {
    let stat = std::fs::read_to_string("/proc/stat").unwrap_or_default();
    let ticks: Vec<f64> = stat.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
    [ticks.iter().sum(), ticks.last().copied().unwrap_or_default()]
}

struct Rig {
    relay: Relay,
    channels: Vec<Channel>,
}

impl Rig {
    async fn new(kind: Kind) -> Rig {
        let controller = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Relay::start(kind, controller.local_addr().unwrap()).await;
        let network = LiveNetwork::start(Network::ring(1, [(); 3].map(|()| Profile::honest())));
        let mut channels = Vec::new();
        for switch in 0..3 {
            channels.push(Channel::open(&network, switch, relay.address, &controller).await);
            channels[switch].controller.write(&adds(routes(10, MONITORED)));
        }
        if let Some(proxy) = relay.flowproof() {
            let monitored = |status: &serde_json::Value| {
                (0..3).all(|at| status["switches"][at]["evidence"]["wire"] == MONITORED)
            };
            proxy.status_when("probes", monitored).await;
        }
        Rig { relay, channels }
    }

    async fn probes_sent(&self) -> Option<u64> {
        self.relay.flowproof()?.json("/api/status").await["switches"][0]["probes_sent"].as_u64()
    }

    async fn traffic(&self, figures: &mut Figures) {
        let (channel, probes) = (&self.channels[0], self.probes_sent().await);
        let mut trips = channel.ping_pong(FLOOD).await;
        figures.push(("round trip, median (µs)".into(), quantile(&mut trips, 0.5) * 1e6));
        for (batch, how) in [(1, "one a write"), (400, "400 a write")] {
            for (load, name) in [(Load::PacketIn, "PacketIn"), (Load::PacketOut, "PacketOut")] {
                let cpu = self.relay.cpu();
                let (count, took) = channel.flood(load, batch, FLOOD).await;
                figures.push((format!("{name}, {how} (1000/s)"), count as f64 / took.as_secs_f64() / 1e3));
                figures.push((
                    format!("  relay CPU, {name}, {how} (ns each)"),
                    (self.relay.cpu() - cpu) / count as f64,
                ));
            }
        }
        assert!(probes.is_none() || self.probes_sent().await > probes, "monitoring stopped");
    }

    async fn flow_mods(&self, figures: &mut Figures) {
        let (channel, bytes) = (&self.channels[2], adds(routes(11, FLOW_MODS)));
        let (controller, start) = (channel.controller.clone(), Instant::now());
        std::thread::spawn(move || controller.write(&bytes));
        until("the FlowMods", async || {
            (channel.flow_mods.load(SeqCst) >= MONITORED + FLOW_MODS).then_some(())
        })
        .await;
        let mut end = channel.last_flow_mod();
        if let Some(proxy) = self.relay.flowproof() {
            let shadowed =
                |status: &serde_json::Value| status["switches"][2]["rules"] == MONITORED + FLOW_MODS;
            if !shadowed(&proxy.json("/api/status").await) {
                proxy.status_when("the shadow", shadowed).await;
                end = Instant::now();
            }
        }
        figures.push((
            "FlowMods relayed and shadowed (1000/s)".into(),
            FLOW_MODS as f64 / (end - start).as_secs_f64() / 1e3,
        ));
    }

    /// Round trips leave each millisecond whatever has come back, so a stall counts for as long as it lasts.
    /// They go on until flowproof has confirmed the rules; the plain relay is then given the same time.
    /// One lot of rules is sent each millisecond.
    async fn installation(&self, rules: &[Vec<u8>], window: &mut Duration, figures: &mut Figures) {
        let pace = if rules.len() == 1 { "in one burst" } else { "at 10,000 rules/s" };
        let pacers = [0, 1].map(|switch| self.channels[switch].start_pacing());
        let (controller, bytes, start) =
            (self.channels[0].controller.clone(), rules.to_vec(), Instant::now());
        tokio::task::spawn_blocking(move || {
            for (lot, number) in bytes.iter().zip(0..) {
                std::thread::sleep(
                    (start + Duration::from_millis(number)).saturating_duration_since(Instant::now()),
                );
                controller.write(lot);
            }
        })
        .await
        .unwrap();
        if let Some(proxy) = self.relay.flowproof() {
            let busy = async || {
                let switch = &proxy.json("/api/status").await["switches"][0];
                switch["rules"] == MONITORED || switch["unconfirmed"] != 0
            };
            while start.elapsed() < WATCH && busy().await {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            *window = start.elapsed();
        }
        tokio::time::sleep_until((start + *window).into()).await;
        figures.push((format!("fw1_10k {pace}: watched for (s)"), window.as_secs_f64()));
        pacers.iter().for_each(ends::Pacer::stop);
        for (pacer, whose) in pacers.into_iter().zip(["that switch", "another switch"]) {
            let mut trips = pacer.trips().await;
            figures.push((format!("  round trip, {whose}, p99 (ms)"), quantile(&mut trips, 0.99) * 1e3));
            figures.push((format!("  round trip, {whose}, longest (ms)"), quantile(&mut trips, 1.0) * 1e3));
        }
    }
}

fn main() {
    let rounds = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(3);
    let named: Vec<String> = std::env::args().filter(|argument| PARTS.contains(&argument.as_str())).collect();
    let runs = |part: &str| named.is_empty() || named.iter().any(|name| name == part);
    let firewall = corpus::root().map(|root| corpus::document(&root.join("classbench/fw1_10k.flows")));
    let firewall = firewall.map(|file| {
        [10, file.rules.len()].map(|lot| {
            file.rules
                .chunks(lot)
                .map(|lot| adds(lot.iter().map(|entry| Rule::clone(&entry.rule))))
                .collect::<Vec<_>>()
        })
    });
    let kinds: Vec<_> = match std::env::args().any(|argument| argument == "state") {
        true => vec![Kind::Saving, Kind::Flowproof],
        false => Kind::ALL.into_iter().filter(|kind| kind.is_installed()).take(2).collect(),
    };

    let mut results = vec![Vec::<Figures>::new(); kinds.len()];
    for round in 1..=rounds {
        let mut windows = [Duration::ZERO; 2];
        for (&kind, results) in kinds.iter().zip(&mut results) {
            eprintln!("round {round} of {rounds}: {kind:?}");
            let mut figures = Figures::new();
            let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            let before = cpu_ticks();
            if runs("packets") {
                runtime().block_on(async { Rig::new(kind).await.traffic(&mut figures).await });
            }
            if runs("flow_mods") {
                runtime().block_on(async { Rig::new(kind).await.flow_mods(&mut figures).await });
            }
            let paces = firewall.iter().flatten().zip(&mut windows).zip(["paced", "burst"]);
            for ((rules, window), _) in paces.filter(|(_, part)| runs(part)) {
                runtime()
                    .block_on(async { Rig::new(kind).await.installation(rules, window, &mut figures).await });
            }
            let [all, stolen] = std::array::from_fn(|at| cpu_ticks()[at] - before[at]);
            figures.push(("CPU time taken by the hypervisor (%)".into(), 100.0 * stolen / all));
            results.push(figures);
        }
    }

    println!(
        "{:46}{}",
        "",
        kinds.iter().map(|kind| format!("{:>11}", format!("{kind:?}"))).collect::<String>()
    );
    for (row, (name, _)) in results[0][0].iter().enumerate() {
        let median =
            |rounds: &Vec<Figures>| quantile(&mut rounds.iter().map(|it| it[row].1).collect::<Vec<_>>(), 0.5);
        let medians: Vec<_> = results.iter().map(median).collect();
        let ratio = medians
            .get(1)
            .map(|peer| format!("  {:.2} of {:?}", medians[0] / peer, kinds[1]))
            .unwrap_or_default();
        println!(
            "{name:46}{}{ratio}",
            medians.iter().map(|value| format!("{value:>11.2}")).collect::<String>()
        );
    }
}
