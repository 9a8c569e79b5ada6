//! Many embedded switches, over loopback, against a real `flowproof proxy` process. It needs Linux's /proc.
//!
//! - `cargo bench --bench scale` measures 100 switches, and `-- 1000` as many as are asked for.
//! - `cargo bench --bench scale -- 100 600` follows the memory through 600 seconds of churn.
//! - `cargo bench --bench scale -- 100 state` times the saving and loading of a state directory.

#[path = "../tests/support/process.rs"]
mod process;
#[path = "../tests/support/testbed.rs"]
mod testbed;

use std::io::Write;
use std::path::Path;
use std::time::Instant;

use flowproof::model::{Command, PortNo};
use flowproof::sim::{Fault, LiveController, LiveNetwork, Network, Profile, Visibility};
use process::Process;
use testbed::{ms, routes, secs};
use tokio::net::TcpListener;
use tokio::time::sleep;

const RULES: u32 = 1000;

fn about(proxy: &Process, file: &str) -> String {
    std::fs::read_to_string(format!("/proc/{}/{file}", proxy.child.0.id())).unwrap()
}

fn mebibytes(proxy: &Process, key: &str) -> f64 {
    let status = about(proxy, "status");
    let line = status.lines().find(|line| line.starts_with(key)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}

fn cpu_seconds(proxy: &Process) -> f64 {
    about(proxy, "stat")
        .split_whitespace()
        .skip(13)
        .take(2)
        .map(|ticks| ticks.parse::<f64>().unwrap() / 100.0)
        .sum()
}

/// How many rules have each level of evidence.
async fn evidence(proxy: &Process) -> String {
    let status = proxy.json("/api/status").await;
    let count = |level| {
        let switches = status["switches"].as_array().unwrap().iter();
        format!("{} {level}", switches.map(|switch| switch["evidence"][level].as_u64().unwrap()).sum::<u64>())
    };
    ["wire", "pipeline", "counter", "readback", "none"].map(count).join(", ")
}

/// Each switch is linked to the next and to the tenth after it, so it has four neighbours.
fn mesh(switches: usize) -> Network {
    let mut network = Network::ring(1, vec![Profile::honest(); switches]);
    (0..switches)
        .for_each(|switch| network.add_link((switch, PortNo(4)), ((switch + 10) % switches, PortNo(5))));
    network.links_mut().iter_mut().for_each(|link| link.delay = ms(0)..=ms(0));
    network
}

async fn watch(proxy: &mut Process, network: &LiveNetwork, switches: usize) {
    let sent = || {
        network
            .with(|network| network.switches().iter().map(|switch| switch.counts().packet_outs).sum::<u64>())
    };
    let (start, before, cpu) = (Instant::now(), sent(), cpu_seconds(proxy));
    sleep(secs(10)).await;
    let seconds = start.elapsed().as_secs_f64();
    let (rate, share) = ((sent() - before) as f64 / seconds, (cpu_seconds(proxy) - cpu) / seconds);
    println!("monitoring: {rate:.0} PacketOuts a second, link checks included, on {share:.2} of a core");

    println!("evidence: {}", evidence(proxy).await);

    // Lost together, in different switches, since one alone could come early or late in a sweep.
    let (mut rng, start) = (fastrand::Rng::with_seed(1), Instant::now());
    let victims = rng.choose_multiple(0..switches, 9);
    for &switch in &victims {
        let flow = rng.u32(..RULES);
        let fault = Fault::Lose(routes(flow..flow + 1, 2).remove(0));
        assert!(network.with(|network| network.switch_mut(switch).inject(&fault, Visibility::Hidden)));
    }
    let mut times = Vec::new();
    for _ in &victims {
        let alert = proxy.next("fault").await;
        let dpid = alert["dpid"].as_str().unwrap();
        assert!(
            victims.contains(&(usize::from_str_radix(dpid, 16).unwrap() - 1)),
            "a false alarm for {dpid}"
        );
        times.push(start.elapsed());
    }
    println!(
        "{} rules lost but still listed: found after a median of {:.1?}, the last after {:.1?}",
        times.len(),
        times[4],
        times[8]
    );
}

/// Replaces each switch's oldest rules with ones never seen before, 2,000 FlowMods a second in all.
async fn churn(proxy: &Process, controllers: &[LiveController], seconds: u64) {
    let (start, mut pace, mut reports) = (Instant::now(), tokio::time::interval(ms(10)), 0);
    for step in (0..).take_while(|_| start.elapsed() <= secs(seconds + 1)) {
        pace.tick().await;
        let (controller, oldest) =
            (&controllers[step % controllers.len()], (step / controllers.len()) as u32 * 10);
        controller.with(|controller| {
            controller.inbox.clear();
            routes(oldest..oldest + 10, 2)
                .iter()
                .for_each(|rule| _ = controller.flow_mod(Command::DeleteStrict, rule));
            routes(oldest + RULES..oldest + RULES + 10, 2).iter().for_each(|rule| _ = controller.add(rule));
            controller.barrier();
        });
        if start.elapsed() >= secs(seconds) * reports / 10 {
            reports += 1;
            println!(
                "{:>5} s {:>9} FlowMods {:>7.1} MiB",
                start.elapsed().as_secs(),
                step * 20,
                mebibytes(proxy, "VmRSS")
            );
        }
    }
}

/// Stops a process that has saved its state, and starts another on that. The same bytes are also simply copied.
async fn restart(proxy: &mut Process, listener: &TcpListener, config: &str, directory: &Path) {
    let threads = std::fs::read_dir(format!("/proc/{}/task", proxy.child.0.id())).unwrap().flatten();
    let read = |thread: &std::fs::DirEntry, name| std::fs::read_to_string(thread.path().join(name)).unwrap();
    let saver = threads.into_iter().find(|thread| read(thread, "comm") == "state\n").unwrap();
    let cpu = read(&saver, "schedstat").split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9;
    let (peak, start) = (mebibytes(proxy, "VmHWM"), Instant::now());
    proxy.stop().await;
    println!("saving: {cpu:.1} s of CPU, with {peak:.0} MiB at most; the exit took {:.1?}", start.elapsed());

    let (copies, mut bytes, start) = (tempfile::tempdir().unwrap(), 0, Instant::now());
    for file in std::fs::read_dir(directory).unwrap().flatten() {
        let (content, mut copy) = (
            std::fs::read(file.path()).unwrap(),
            std::fs::File::create(copies.path().join(file.file_name())).unwrap(),
        );
        copy.write_all(&content).and_then(|()| copy.sync_data()).unwrap();
        bytes += content.len();
    }
    println!("{:.1} MB, which take {:.1?} to copy and sync", bytes as f64 / 1e6, start.elapsed());
    let (warnings, start) = (proxy.unread("warning"), Instant::now());
    *proxy = Process::start(listener.local_addr().unwrap(), config).await;
    println!(
        "loading: {:.1?}, for rules by evidence {}; {} warnings before",
        start.elapsed(),
        evidence(proxy).await,
        warnings.len()
    );
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let numbers: Vec<u64> = std::env::args().filter_map(|argument| argument.parse().ok()).collect();
    let switches = numbers.first().map_or(100, |&count| count as usize);
    assert!(switches > 20, "the mesh needs more than 20 switches");
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let state = std::env::args().any(|argument| argument == "state").then(|| tempfile::tempdir().unwrap());
    let config =
        state.as_ref().map_or(String::new(), |directory| format!("state_dir = {:?}", directory.path()));
    let mut proxy = Process::start(listener.local_addr().unwrap(), &config).await;

    let (network, mut controllers, start) = (LiveNetwork::start(mesh(switches)), Vec::new(), Instant::now());
    for switch in 0..switches {
        network.connect(switch, proxy.address()).await.expect("cannot connect; is `ulimit -n` too low?");
        controllers.push(LiveController::accept(&listener).await.unwrap().1);
    }
    for _ in 0..2 * switches {
        proxy.next("link_up").await;
    }
    println!(
        "{switches} switches: {} links found after {:.1?}, in {:.0} MiB",
        2 * switches,
        start.elapsed(),
        mebibytes(&proxy, "VmRSS")
    );

    let (rules, start) = (routes(0..RULES, 2), Instant::now());
    for batch in controllers.chunks(20) {
        let load = |controller: &LiveController| {
            controller.with(|controller| {
                rules.iter().for_each(|rule| _ = controller.add(rule));
                controller.barrier()
            })
        };
        for (controller, xid) in batch.iter().zip(batch.iter().map(load).collect::<Vec<_>>()) {
            controller.answer(xid).await.unwrap();
        }
    }
    let (took, cpu, proved) = (start.elapsed(), cpu_seconds(&proxy), evidence(&proxy).await);
    println!(
        "{RULES} rules each, 20 switches at a time: confirmed in {took:.1?} ({cpu:.1} s of CPU), by evidence {proved}"
    );

    match (numbers.get(1), &state) {
        (_, Some(directory)) => restart(&mut proxy, &listener, &config, directory.path()).await,
        (Some(&seconds), None) => churn(&proxy, &controllers, seconds).await,
        (None, None) => watch(&mut proxy, &network, switches).await,
    }
    println!(
        "memory: {:.0} MiB now, {:.0} MiB at most",
        mebibytes(&proxy, "VmRSS"),
        mebibytes(&proxy, "VmHWM")
    );
    for event in ["fault", "barrier_unconfirmed", "link_down", "warning"] {
        let lines = proxy.unread(event);
        println!(
            "unwanted {event}: {} {}",
            lines.len(),
            lines.first().map(ToString::to_string).unwrap_or_default()
        );
    }
}
