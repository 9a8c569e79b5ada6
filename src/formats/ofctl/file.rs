//! A whole file: flows, groups and meters, among the reply headers and prompts that come with a dump.

use std::sync::Arc;

use super::lex::uncommented;
use super::{flow, group, value};
use crate::formats::document::{Document, Entry};
use crate::formats::error::Error;
use crate::formats::ports::PortNames;
use crate::model::{Change, Command, FlowMod, Meter, Ruleset};

/// The longest line. A flow that fills an OpenFlow message is shorter.
const MAX_LINE: usize = 1 << 20;

/// How many rules, and how many actions in distinct lists, one file may hold.
const MAX_RULES: usize = 4 << 20;
const MAX_ACTIONS: usize = 32 << 20;

/// How many rules the `modify` and `delete` lines of one file may touch in all.
const MAX_CHANGES: usize = 1 << 21;

const COMMANDS: [(&str, Command); 5] = [
    ("add", Command::Add),
    ("modify", Command::Modify),
    ("modify_strict", Command::ModifyStrict),
    ("delete", Command::Delete),
    ("delete_strict", Command::DeleteStrict),
];

pub fn read(text: &str, document: &mut Document) -> Result<(), Error> {
    list_ports(text, &mut document.ports);
    let mut start = 0;
    let ends = memchr::memchr_iter(b'\n', text.as_bytes()).chain([text.len()]);
    read_lines(ends.map(|end| &text[std::mem::replace(&mut start, end + 1)..end]).zip(1..), document)
}

/// Reads lines, each with its number.
pub fn read_lines<'a>(
    lines: impl Iterator<Item = (&'a str, usize)>,
    document: &mut Document,
) -> Result<(), Error> {
    let mut file = File {
        document,
        flows: flow::Reader::default(),
        meter: None,
        in_port_list: false,
        switch: None,
        live: None,
        changes: 0,
    };
    for (line, number) in lines {
        if let Err(cause) = file.line(line, number).or_else(|cause| file.prompt(line, cause)) {
            return Err(Error::new(&file.document.name, Some(number), cause));
        }
    }
    file.end_meter();
    if let Some(live) = file.live {
        document.retire(|_, entry| live.get(&entry.rule).is_some_and(|held| Arc::ptr_eq(held, &entry.rule)));
    }
    Ok(())
}

/// Takes the numbers from lines such as ` 1(eth0): addr:…`, wherever they are.
fn list_ports(text: &str, ports: &mut PortNames) {
    let mut done = 0;
    for end in memchr::memmem::find_iter(text.as_bytes(), b"): addr:") {
        let line = text[done..end].rsplit('\n').next().unwrap_or_default();
        if let Some((number, name)) = line.trim_start().split_once('(')
            && let Some(port) = value::fixed_port(number)
        {
            ports.define(name, port);
        }
        done = end;
    }
}

/// A better cause than the parser's, for lines that come from somewhere else.
fn explain(line: &str) -> Option<&'static str> {
    let line = line.trim_start();
    if line.starts_with("ovs-ofctl:") {
        Some("this is an error message from ovs-ofctl: the dump failed")
    } else if line.contains("ovs-ofctl ") {
        Some("this is a shell command; the file should hold only the flows, one a line")
    } else if line.starts_with("//") {
        Some("comments start with # in ovs-ofctl text, and JSON has none")
    } else if line.starts_with(['{', '[']) {
        Some("this looks like JSON; remove the other text around it")
    } else if line.contains("in_port(") || line.starts_with("recirc_id(") {
        Some("this is a datapath flow; dump the OpenFlow tables with ovs-ofctl dump-flows")
    } else {
        None
    }
}

fn after_word<'a>(line: &'a str, word: &str) -> Option<&'a str> {
    line.strip_prefix(word)?
        .strip_prefix([' ', '\t'])
        .map(str::trim_ascii_start)
        .or((line == word).then_some(""))
}

struct File<'a, 'text> {
    document: &'a mut Document,
    flows: flow::Reader<'text>,
    /// The meter whose bands may follow.
    meter: Option<Meter>,
    in_port_list: bool,
    /// The switch that a prompt or one of Mininet's `*** s1 ---` banners has named.
    switch: Option<&'text str>,
    /// The rules so far, once a `modify` or `delete` needs to search them.
    live: Option<Ruleset>,
    changes: usize,
}

impl<'text> File<'_, 'text> {
    fn line(&mut self, line: &'text str, number: usize) -> Result<(), String> {
        if line.len() > MAX_LINE {
            return Err(format!("the line is longer than {MAX_LINE} bytes"));
        }
        let line = uncommented(line).trim_ascii();
        if line.is_empty() || self.heading(line)? {
            return Ok(());
        }
        // `ovs-ofctl bundle` files say what each line is, and `add-flows` files may say what to do with it.
        let line = after_word(line, "flow").or(after_word(line, "group")).unwrap_or(line);
        let stated = COMMANDS.iter().find_map(|&(word, command)| Some((command, after_word(line, word)?)));
        let (command, line) = stated.unwrap_or((Command::Add, line));
        if line.starts_with("group_id=") || line.starts_with("type=") && line.contains("group_id=") {
            if !matches!(command, Command::Add | Command::Modify) {
                return Err("a group can only be added or modified here".into());
            }
            let group = group::group(line, &mut self.document.ports)?;
            self.flows.actions += group.buckets.iter().map(|bucket| 2 + bucket.actions.len()).sum::<usize>();
            self.document.groups.insert(group.id, Arc::new(group));
        } else if line.starts_with("meter=") {
            self.end_meter();
            self.meter = Some(group::meter(line)?);
        } else if let Some(meter) = self.meter.as_mut().filter(|_| line.starts_with("type=")) {
            group::bands(line, &mut meter.bands)?;
        } else {
            let request = self.flows.request(command, line, &mut self.document.ports)?;
            self.flow(request, number)?;
        }
        if self.document.rules.len() > MAX_RULES || self.flows.actions > MAX_ACTIONS {
            return Err(format!("the file is past the limit of {MAX_RULES} rules or {MAX_ACTIONS} actions"));
        }
        Ok(())
    }

    /// Takes a line that only frames a dump, if this is one.
    fn heading(&mut self, line: &str) -> Result<bool, String> {
        if (line.starts_with("OFP") || line.starts_with("NXST_")) && !line.contains("actions=") {
            let kind = line.split(' ').next().unwrap_or_default();
            self.in_port_list = matches!(kind, "OFPT_FEATURES_REPLY" | "OFPST_PORT_DESC");
            match kind {
                "NXST_FLOW" | "OFPST_FLOW" => self.flows.openflow10 = !line.contains("(OF1."),
                "OFPST_GROUP_DESC" | "NXST_GROUP_DESC" | "OFPST_METER_CONFIG" | "OFPT_GET_CONFIG_REPLY" => {}
                _ if self.in_port_list => {}
                _ => {
                    return Err(format!(
                        "{} is not a dump of flows, groups or meters",
                        super::lex::quote(kind)
                    ));
                }
            }
            return Ok(true);
        }
        Ok(self.in_port_list && line.contains(':') && !line.contains('='))
    }

    /// Takes a line that could not be read, if it is the command that made the dump or the prompt after it.
    fn prompt(&mut self, line: &'text str, cause: String) -> Result<(), String> {
        let line = line.trim();
        let mut command = line.split(' ').skip_while(|word| !word.starts_with("dump-") && *word != "show");
        let dumps = ["ofctl", "dpctl"].iter().any(|tool| line.contains(tool))
            && !line.contains("actions=")
            && command.next().is_some();
        let waits = line.ends_with(['$', '#', '>', '%']) && !line.contains(['=', ',', '<']);
        let switch = match line.strip_prefix("*** ").filter(|_| line.ends_with("--")) {
            Some(banner) => banner.split(' ').next(),
            None if dumps => command
                .find(|word| !word.starts_with('-') && !word.to_ascii_lowercase().starts_with("openflow")),
            None if waits || line.starts_with("```") => None,
            None => return Err(explain(line).map_or(cause, String::from)),
        };
        match switch {
            Some(switch) if *self.switch.get_or_insert(switch) != switch => {
                Err("a second switch starts here; give each its own file".into())
            }
            _ => Ok(()),
        }
    }

    fn end_meter(&mut self) {
        self.document.meters.extend(self.meter.take().map(|meter| (meter.id, Arc::new(meter))));
    }

    fn flow(&mut self, request: FlowMod, line: usize) -> Result<(), String> {
        let rules = &mut self.document.rules;
        if request.command == Command::Add {
            let rule = Arc::new(request.rule);
            if let Some(live) = &mut self.live {
                live.insert(Arc::clone(&rule));
            }
            rules.push(Entry { line, rule });
            return Ok(());
        }
        let live =
            self.live.get_or_insert_with(|| rules.iter().map(|entry| Arc::clone(&entry.rule)).collect());
        // A loose match may search the whole table and change nothing.
        if matches!(request.command, Command::Modify | Command::Delete) {
            self.changes += live.len() / 64;
        }
        for change in live.flow_mod(&request).map_err(|refusal| refusal.to_string())? {
            self.changes += 1;
            if let Change::Rule { after: Some(rule), .. } = change {
                rules.push(Entry { line, rule });
            }
        }
        if self.changes > MAX_CHANGES {
            Err("the file has too many modify and delete lines for its size".into())
        } else {
            Ok(())
        }
    }
}
