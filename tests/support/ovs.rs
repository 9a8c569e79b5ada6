//! A private Open vSwitch on the dummy datapath, as an oracle for what a ruleset does. It needs no root.

// Each test binary uses its own part of this file.
#![allow(dead_code)]

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom, Write};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use flowproof::formats::ofctl::{group_text, meter_text, rule_text};
use flowproof::model::{self, Action, Field, FlowMod, Header, PortNo, Rule, Ruleset, VLAN_PRESENT, Xid};
use flowproof::packet;
use flowproof::pipeline::{Effect, alternatives};
use flowproof::wire::{HEADER_LEN, Kind, Message, VERSION};
use serde_json::{Value, json};
use tempfile::TempDir;

/// The copies of a packet that leave, sorted. Each header is as by `packet::visible`.
pub type Copies = Vec<(PortNo, Header)>;

/// A process that ends with the test, however that ends.
struct Daemon(Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Ovs {
    control: BufReader<UnixStream>,
    /// The OpenFlow number of each datapath port.
    ports: BTreeMap<u32, PortNo>,
    daemons: [Daemon; 2],
    directory: TempDir,
}

fn command(directory: &TempDir, program: &str) -> Command {
    let mut command = Command::new(program);
    command.envs(
        ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"].map(|name| (name, directory.path())),
    );
    command.current_dir(directory.path()).stdin(Stdio::null());
    command
}

fn finish(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn connect(directory: &TempDir, socket: &str) -> UnixStream {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        match UnixStream::connect(directory.path().join(socket)) {
            Ok(stream) => {
                stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
                return stream;
            }
            Err(error) => assert!(Instant::now() < deadline, "{socket}: {error}"),
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Every numbered port that a ruleset matches, outputs to or watches.
pub fn ports_of(ruleset: &Ruleset) -> Vec<PortNo> {
    let buckets = || ruleset.groups().flat_map(|group| &group.buckets);
    let actions = ruleset.rules().flat_map(|rule| rule.instructions.actions());
    let outputs =
        actions.chain(buckets().flat_map(|bucket| &bucket.actions)).filter_map(|action| match action {
            Action::Output { port, .. } => Some(*port),
            _ => None,
        });
    let inputs =
        ruleset.rules().filter_map(|rule| rule.matches.exact(Field::InPort)).map(|n| PortNo(n as u32));
    let mut ports: Vec<_> = outputs.chain(inputs).chain(buckets().map(|bucket| bucket.watch_port)).collect();
    ports.retain(|port| port.is_physical());
    ports.sort();
    ports.dedup();
    ports
}

impl Ovs {
    /// Starts a switch `br0` with these ports and no rules. A test that calls this is marked
    /// `#[cfg_attr(not(ovs), ignore = "needs FLOWPROOF_OVS=1")]`.
    pub fn start(ports: impl IntoIterator<Item = PortNo>) -> Ovs {
        Ovs::launch(ports, "--no-wait init -- set Open_vSwitch . other_config:vlan-limit=2", false)
    }

    /// The same with default settings, so that it parses one VLAN tag, and with ports that [`Ovs::send`] can read.
    pub fn start_recording(ports: impl IntoIterator<Item = PortNo>) -> Ovs {
        Ovs::launch(ports, "--no-wait init", true)
    }

    fn launch(ports: impl IntoIterator<Item = PortNo>, init: &str, records: bool) -> Ovs {
        let directory = tempfile::tempdir().unwrap();
        let spawn = |program, args: &[&str]| {
            let child =
                command(&directory, program).args(args).arg("-vconsole:off").arg("-vsyslog:off").spawn();
            Daemon(child.unwrap_or_else(|error| panic!("{program}: {error}")))
        };
        finish(command(&directory, "ovsdb-tool").arg("create"));
        let database = spawn("ovsdb-server", &["--remote=punix:db.sock"]);
        connect(&directory, "db.sock");
        finish(command(&directory, "ovs-vsctl").args(init.split(' ')));
        let flags =
            ["--unixctl=control", "--enable-dummy=override", "--disable-system", "--disable-system-route"];
        let switch = spawn("ovs-vswitchd", &flags);

        let mut bridge =
            "--timeout=60 add-br br0 -- set bridge br0 datapath_type=dummy fail-mode=secure".to_owned();
        for port in ports {
            bridge += &format!(
                " -- add-port br0 p{port} -- set interface p{port} type=dummy ofport_request={port}"
            );
            if records {
                bridge += &format!(" options:tx_pcap={port}.pcap");
            }
        }
        finish(command(&directory, "ovs-vsctl").args(bridge.split(' ')));

        let control = BufReader::new(connect(&directory, "control"));
        let mut ovs = Ovs { control, ports: BTreeMap::new(), daemons: [switch, database], directory };
        for line in ovs.appctl("dpif/show", &[]).lines() {
            let numbers =
                line.split_whitespace().nth(1).and_then(|word| word.trim_end_matches(':').split_once('/'));
            if let Some((Ok(port), Ok(inner))) = numbers.map(|(port, inner)| (port.parse(), inner.parse())) {
                ovs.ports.insert(inner, if port == 65534 { PortNo::LOCAL } else { PortNo(port) });
            }
        }
        ovs
    }

    /// Runs `ovs-ofctl VERB br0 ARGS` over OpenFlow 1.3.
    pub fn ofctl(&self, verb: &str, args: &[&str]) -> String {
        finish(command(&self.directory, "ovs-ofctl").args(["-OOpenFlow13", verb, "br0"]).args(args))
    }

    /// Runs an `ovs-appctl` command, without the cost of a process.
    pub fn appctl(&mut self, method: &str, args: &[&str]) -> String {
        let request = json!({"id": 0, "method": method, "params": args});
        self.control.get_mut().write_all(request.to_string().as_bytes()).unwrap();
        let mut replies = serde_json::Deserializer::from_reader(&mut self.control).into_iter::<Value>();
        let reply = replies.next().unwrap().unwrap();
        reply["result"].as_str().unwrap_or_else(|| panic!("{request}: {}", reply["error"])).to_owned()
    }

    /// Replaces everything in the switch with this text: flows, and lines that begin `group_id=` or `meter=`.
    /// Open vSwitch reads it itself. A group comes after those that it uses.
    pub fn load(&self, text: &str) {
        for verb in ["del-flows", "del-groups", "del-meters"] {
            self.ofctl(verb, &[]);
        }
        let mut flows = String::new();
        for line in text.lines().map(str::trim).filter(|line| !line.starts_with("OFPST_")) {
            if line.starts_with("meter=") {
                self.ofctl("add-meter", &[line]);
            } else if line.starts_with("group_id=") {
                self.ofctl("add-group", &[line]);
            } else {
                flows.extend([line, "\n"]);
            }
        }
        std::fs::write(self.directory.path().join("flows"), flows).unwrap();
        self.ofctl("add-flows", &["flows"]);
    }

    pub fn load_ruleset(&self, ruleset: &Ruleset) {
        let meters = ruleset.meters().map(|meter| meter_text(meter));
        let groups = ruleset.groups().map(|group| group_text(group));
        let lines: Vec<_> = meters.chain(groups).chain(ruleset.rules().map(|rule| rule_text(rule))).collect();
        self.load(&lines.join("\n"));
    }

    pub fn add(&mut self, rule: &Rule) {
        assert_eq!(self.flow_mod(model::Command::Add, rule), Ok(()), "{}", rule_text(rule));
    }

    /// Adds a rule, and says whether the switch took it.
    pub fn offer(&mut self, rule: &Rule) -> bool {
        self.flow_mod(model::Command::Add, rule).is_ok()
    }

    pub fn remove(&mut self, rule: &Rule) {
        assert_eq!(self.flow_mod(model::Command::DeleteStrict, rule), Ok(()), "{}", rule_text(rule));
    }

    /// Fails with the type and code of the switch's error.
    fn flow_mod(&mut self, command: model::Command, rule: &Rule) -> Result<(), Vec<u8>> {
        let mut channel = connect(&self.directory, "br0.mgmt");
        let mut bytes = vec![VERSION, Kind::HELLO.0, 0, HEADER_LEN as u8, 0, 0, 0, 0];
        Message::FlowMod(FlowMod::new(command, rule.clone())).encode(Xid(1), &mut bytes);
        Message::BarrierRequest.encode(Xid(2), &mut bytes);
        channel.write_all(&bytes).unwrap();
        loop {
            let mut head = [0; HEADER_LEN];
            channel.read_exact(&mut head).unwrap();
            let mut body = vec![0; usize::from(u16::from_be_bytes([head[2], head[3]])) - HEADER_LEN];
            channel.read_exact(&mut body).unwrap();
            match Kind(head[1]) {
                Kind::BARRIER_REPLY => return Ok(()),
                Kind::ERROR => return Err(body[..4].to_vec()),
                _ => {}
            }
        }
    }

    /// Puts a frame through the datapath, with nothing cached, and returns the copies that left by numbered ports.
    pub fn send(&mut self, in_port: PortNo, frame: &[u8]) -> Copies {
        const RECORD_HEADER: usize = 16;
        let numbered = self.ports.values().filter(|port| port.is_physical());
        let captures = numbered.map(|&port| {
            let mut file = File::open(self.directory.path().join(format!("{port}.pcap"))).unwrap();
            file.seek(SeekFrom::End(0)).unwrap();
            (port, file)
        });
        let captures: Vec<_> = captures.collect();
        // One thread forwards and answers, so the frame is through once the datapath's counts have changed.
        let before = self.appctl("dpif/show", &[]);
        self.appctl("netdev-dummy/receive", &[&format!("p{in_port}"), &hex::encode(frame)]);
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.appctl("dpif/show", &[]) == before {
            assert!(Instant::now() < deadline, "the datapath did not take {}", hex::encode(frame));
        }
        // A flow that stayed cached would be put through the rules that are loaded next.
        self.appctl("revalidator/purge", &[]);
        let mut copies = Vec::new();
        for (port, mut file) in captures {
            let mut head = [0; RECORD_HEADER];
            while file.read_exact(&mut head).is_ok() {
                let mut copy = vec![0; u32::from_ne_bytes(head[8..12].try_into().unwrap()) as usize];
                file.read_exact(&mut copy).unwrap();
                copies.push((port, packet::parse(&copy).expect("a frame").0));
            }
        }
        copies.sort();
        copies
    }

    /// What `ofproto/trace` prints for a frame. `hash` is not zero, and picks the buckets of select groups.
    pub fn trace_text(&mut self, in_port: PortNo, frame: &[u8], hash: u32) -> String {
        self.appctl(
            "ofproto/trace",
            &["br0", &format!("in_port={in_port},dp_hash={hash}"), &hex::encode(frame)],
        )
    }

    /// The copies of a frame that would leave.
    pub fn trace(&mut self, in_port: PortNo, frame: &[u8]) -> Copies {
        self.trace_with_hash(in_port, frame, 1)
    }

    pub fn trace_with_hash(&mut self, in_port: PortNo, frame: &[u8], hash: u32) -> Copies {
        let text = self.trace_text(in_port, frame, hash);
        let actions = text.lines().rev().find_map(|line| line.strip_prefix("Datapath actions: "));
        let (mut header, mut copies) = (packet::parse(frame).expect("a frame").0, Vec::new());
        self.execute(actions.unwrap_or_else(|| panic!("{text}")), &mut header, &mut copies);
        copies.sort();
        copies
    }

    /// Each form that the model's outcome may take on this switch, to compare with [`Ovs::trace`].
    pub fn expected(&self, in_port: PortNo, outcome: &[Effect<Header>]) -> Vec<Copies> {
        let forms = alternatives(outcome, 4096).unwrap().into_iter().map(|form| {
            let mut copies = Vec::new();
            for copy in form {
                let flooded = matches!(copy.port, PortNo::FLOOD | PortNo::ALL);
                let ports = self.ports.values().chain([&PortNo::CONTROLLER]).filter(|&&port| {
                    if flooded { port != in_port && port != PortNo::CONTROLLER } else { port == copy.port }
                });
                copies.extend(ports.map(|&port| (port, packet::visible(&copy.packet))));
            }
            copies.sort();
            copies
        });
        forms.collect()
    }

    /// Carries out datapath actions on a header.
    fn execute(&self, actions: &str, header: &mut Header, copies: &mut Copies) {
        for action in split(actions) {
            let (name, inside) = call(action);
            let value = |key: &str| {
                let found =
                    split(inside).into_iter().find_map(|part| part.strip_prefix(key)?.strip_prefix('='));
                found.map(number)
            };
            match name {
                "drop" | "meter" => {}
                "userspace" => copies.push((PortNo::CONTROLLER, packet::visible(header))),
                "clone" | "actions" | "sample" => self.execute(inside, &mut header.clone(), copies),
                "set" => set(inside, header),
                "push_vlan" => {
                    let service = u128::from(value("tpid") == Some(0x88a8));
                    let tag = [value("vid").unwrap() | VLAN_PRESENT, value("pcp").unwrap(), service];
                    push(header, &Field::VLAN_STACK, tag);
                }
                "pop_vlan" => pop(header, &Field::VLAN_STACK),
                "push_mpls" => {
                    if !header.has(Field::MplsLabel) {
                        header.set(Field::MplsPayload, header.get(Field::EthType));
                    }
                    push(
                        header,
                        &Field::MPLS_STACK,
                        ["label", "tc", "bos", "ttl"].map(|key| value(key).unwrap()),
                    );
                    header.set(Field::EthType, value("eth_type").unwrap());
                }
                "pop_mpls" => {
                    pop(header, &Field::MPLS_STACK);
                    header.set(Field::EthType, value("eth_type").unwrap());
                }
                _ if name.starts_with("sample=") => {}
                _ => {
                    let port =
                        name.parse().unwrap_or_else(|_| panic!("unknown datapath action in {actions}"));
                    copies.push((self.ports[&port], packet::visible(header)));
                }
            }
        }
    }
}

/// Splits at the commas outside parentheses.
fn split(text: &str) -> Vec<&str> {
    let mut depth = 0;
    let outside = |c| {
        depth += i32::from(c == '(') - i32::from(c == ')');
        c == ',' && depth == 0
    };
    text.split(outside).filter(|part| !part.is_empty()).collect()
}

fn call(text: &str) -> (&str, &str) {
    text.strip_suffix(')').and_then(|text| text.split_once('(')).unwrap_or((text, ""))
}

fn number(text: &str) -> u128 {
    let digits = text.strip_prefix("0x").map(|digits| u128::from_str_radix(digits, 16));
    (digits.unwrap_or_else(|| text.parse()).ok())
        .or_else(|| text.parse::<Ipv4Addr>().ok().map(|address| address.to_bits().into()))
        .or_else(|| text.parse::<Ipv6Addr>().ok().map(Ipv6Addr::to_bits))
        .unwrap_or_else(|| u128::from_str_radix(&text.replace(':', ""), 16).expect(text))
}

fn push<const N: usize>(header: &mut Header, stack: &[[Field; N]], mut entry: [u128; N]) {
    for fields in stack {
        let old = fields.map(|field| header.get(field));
        fields.iter().zip(entry).for_each(|(&field, value)| header.set(field, value));
        entry = old;
    }
}

fn pop<const N: usize>(header: &mut Header, stack: &[[Field; N]]) {
    let reversed: Vec<_> = stack.iter().rev().copied().collect();
    push(header, &reversed, [0; N]);
}

/// Carries out `set(layer(key=value/mask,...))`.
fn set(text: &str, header: &mut Header) {
    let (layer, inside) = call(text);
    for (key, value) in split(inside).into_iter().filter_map(|part| part.split_once('=')) {
        let (value, mask) = value.split_once('/').map_or((value, !0), |(value, mask)| (value, number(mask)));
        let value = number(value);
        let mut write = |name: &str, shift: u32| {
            let &field =
                Field::ALL.iter().find(|field| field.name() == name).unwrap_or_else(|| panic!("{text}"));
            header.set(field, header.get(field) & !(mask >> shift) | (value & mask) >> shift);
        };
        match (layer, key) {
            ("ipv4", "tos") | ("ipv6", "tclass") => {
                [("ip_dscp", 2), ("ip_ecn", 0)].into_iter().for_each(|(n, s)| write(n, s))
            }
            ("ipv4", "ttl") | ("ipv6", "hlimit") => write("ip_ttl", 0),
            ("ipv6", "label") => write("ipv6_flabel", 0),
            ("arp", "sip") => write("arp_spa", 0),
            ("arp", "tip") => write("arp_tpa", 0),
            ("icmp", _) => write(&format!("icmpv4_{key}"), 0),
            ("nd", _) => write(&format!("ipv6_nd_{key}"), 0),
            _ => write(&format!("{layer}_{key}"), 0),
        }
    }
}
