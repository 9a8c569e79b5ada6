//! `flowproof diff`: prove two rulesets equivalent, or show packets that tell them apart.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use serde_json::{Value, json};

use super::input::{Input, blame, warn_if_empty};
use super::{Failure, report};
use crate::equiv::{self, Difference, Limits, Undecided, Verdict, outcome_text, packet_text};
use crate::formats::Document;
use crate::formats::ofctl::{match_text, rule_text};
use crate::model::{Action, Field, Rule};
use crate::pipeline::Trace;

#[derive(clap::Args)]
#[command(after_help = "Exits 0 if the rulesets are equivalent, 1 if they differ, and 2 if it cannot tell.")]
pub struct Args {
    /// A ruleset, as ovs-ofctl text or Ryu JSON; - is standard input
    a: PathBuf,
    /// The ruleset to compare it with
    b: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// How many differences to show
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..))]
    limit: u16,
    #[command(flatten)]
    effort: Effort,
    #[command(flatten)]
    input: Input,
    /// Like --groups, for A alone
    #[arg(long, value_name = "FILE")]
    groups_a: Vec<PathBuf>,
    /// Like --groups, for B alone
    #[arg(long, value_name = "FILE")]
    groups_b: Vec<PathBuf>,
}

/// The option that raises the limits of a proof.
#[derive(clap::Args)]
pub struct Effort {
    /// Allow N times the usual work and memory (about 500 MiB) before giving up
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=32))]
    effort: u8,
}

impl Effort {
    pub fn limits(&self) -> Limits {
        let usual = Limits::default();
        Limits {
            nodes: usual.nodes * usize::from(self.effort),
            steps: usual.steps * u64::from(self.effort),
            ..usual
        }
    }
}

/// Why there is no answer, in words, with what to do about it.
pub fn advise(undecided: &Undecided) -> String {
    match undecided {
        Undecided::Limit => format!("{undecided}; --effort raises it"),
        Undecided::Overlap { packet, .. } => format!("{undecided}; both match {}", packet_text(packet)),
        Undecided::Unmodelled { why: crate::pipeline::Unmodelled::MissingGroup(_), .. } => {
            format!(
                "{undecided}; add the output of ovs-ofctl dump-groups to the file, or give it with --groups"
            )
        }
        _ => undecided.to_string(),
    }
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    // A file given with --groups is read once for each side.
    let paths = [&args.a, &args.b].into_iter().chain(&args.groups_a).chain(&args.groups_b);
    let paths = paths.chain(&args.input.groups).chain(&args.input.groups);
    if paths.filter(|path| *path == Path::new("-")).count() > 1 {
        return Err(Failure::new("standard input can be read only once"));
    }
    let load = |path, own: &[PathBuf]| Input { groups: [&args.input.groups, own].concat() }.load(path);
    let (mut a, mut b) = (load(&args.a, &args.groups_a)?, load(&args.b, &args.groups_b)?);
    [&a, &b].into_iter().for_each(warn_if_empty);
    let unnumbered =
        [&a, &b].map(|document| document.ports.unresolved().next().map(|(_, name)| name.to_owned()));
    a.ports.merge(&b.ports).and_then(|()| b.ports.merge(&a.ports)).map_err(Failure::new)?;
    let pair = Pair([a, b]);

    let verdict = equiv::compare(
        &pair.0[0],
        &pair.0[1],
        &Limits { differences: args.limit.into(), ..args.effort.limits() },
    );
    let outcome = match (&verdict, unnumbered) {
        (Verdict::Equivalent, _) => Ok((&[][..], false)),
        (Verdict::Unknown(undecided), _) => Err(match undecided.rules() {
            Some((side, rules)) => blame(&pair.0[side as usize], rules, advise(undecided)),
            None => advise(undecided),
        }),
        // The difference may be only that one file says "eth0" where the other says 1.
        (_, [Some(name), None] | [None, Some(name)]) if pair.0.iter().all(mentions_ports) => Err(format!(
            "only one file calls its ports by name, such as {name:?}; dump with --no-names, or give the output of ovs-ofctl show with --groups"
        )),
        (Verdict::Different { differences, more }, _) => Ok((&differences[..], *more)),
    };
    let status = match outcome {
        Ok((differences, more)) => {
            report(|out| {
                if args.json {
                    writeln!(out, "{}", pair.json(differences, more))
                } else {
                    pair.text(out, differences, more)
                }
            })?;
            Ok(ExitCode::from(u8::from(!differences.is_empty())))
        }
        Err(reason) => {
            if args.json {
                report(|out| {
                    writeln!(out, "{}", json!({"equivalent": null, "differences": [], "reason": reason}))
                })?;
            }
            Err(Failure::new(format_args!("cannot tell: {reason}")))
        }
    };
    // The process is about to end, and freeing a million rules one by one would take a tenth of its time.
    std::mem::forget(pair);
    status
}

fn mentions_ports(document: &Document) -> bool {
    let rules = || document.rules.iter().map(|entry| &entry.rule);
    let buckets =
        document.groups.values().flat_map(|group| &group.buckets).flat_map(|bucket| &bucket.actions);
    let mut actions = rules().flat_map(|rule| rule.instructions.actions()).chain(buckets);
    rules().any(|rule| rule.matches.get(Field::InPort).is_some())
        || actions.any(|action| matches!(action, Action::Output { port, .. } if port.is_physical()))
}

struct Pair([Document; 2]);

impl Pair {
    fn named(&self, text: String) -> String {
        self.0[0].ports.restore(text)
    }

    fn traffic(&self, difference: &Difference) -> String {
        self.named(match_text(&difference.traffic))
    }

    fn rule(&self, rule: &Arc<Rule>) -> String {
        let bare = Rule::new(rule.table, rule.priority, rule.matches.clone(), Arc::clone(&rule.instructions));
        self.named(rule_text(&bare))
    }

    fn text(&self, out: &mut dyn Write, differences: &[Difference], more: bool) -> io::Result<()> {
        let [a, b] = &self.0;
        if differences.is_empty() {
            return writeln!(
                out,
                "equivalent: {} ({} rules) and {} ({} rules) forward every packet alike",
                a.name,
                a.rules.len(),
                b.name,
                b.rules.len()
            );
        }
        writeln!(out, "different: A is {}, B is {}", a.name, b.name)?;
        for (difference, number) in differences.iter().zip(1..) {
            let share = if difference.whole { "all" } else { "some" };
            match self.traffic(difference) {
                traffic if traffic.is_empty() => writeln!(out, "\n{number}. {share} traffic")?,
                traffic => writeln!(out, "\n{number}. {share} of {traffic}")?,
            }
            writeln!(out, "   packet  {}", self.named(packet_text(&difference.witness)))?;
            writeln!(out, "   frame   {}", hex::encode(&difference.frame))?;
            for (label, document, trace) in [("A", a, &difference.a), ("B", b, &difference.b)] {
                writeln!(
                    out,
                    "   {label} does  {}",
                    self.named(outcome_text(&difference.witness, &trace.outcome))
                )?;
                for rule in &trace.path {
                    writeln!(
                        out,
                        "      line {}: {}",
                        document.line_of(rule).unwrap_or_default(),
                        self.rule(rule)
                    )?;
                }
                if let Some(table) = trace.missed {
                    writeln!(out, "      no rule matches in table {table}")?;
                }
            }
            if difference.a.outcome == difference.b.outcome {
                writeln!(out, "   A and B define a meter or a watched group on this path differently.")?;
            }
        }
        match differences.len() {
            shown if more => {
                writeln!(out, "\nThere are more differences than these {shown}; --limit shows more.")
            }
            1 => writeln!(out, "\nAll other traffic is forwarded alike, as far as it is modelled."),
            shown => writeln!(
                out,
                "\nOutside these {shown} differences, traffic is forwarded alike, as far as it is modelled."
            ),
        }
    }

    fn json(&self, differences: &[Difference], more: bool) -> Value {
        let difference = |difference: &Difference| {
            let witness = &difference.witness;
            let side = |document: &Document, trace: &Trace| {
                let hop = |rule: &Arc<Rule>| json!({"line": document.line_of(rule), "table": rule.table.0, "priority": rule.priority, "rule": self.rule(rule)});
                json!({
                    "outcome": self.named(outcome_text(witness, &trace.outcome)),
                    "path": trace.path.iter().map(hop).collect::<Value>(),
                    "missed_table": trace.missed.map(|table| table.0),
                })
            };
            json!({
                "in_port": witness.in_port().0,
                "in_port_name": self.0[0].ports.name(witness.in_port()),
                "tunnel_id": witness.get(Field::TunnelId) as u64,
                "packet": hex::encode(&difference.frame),
                "match": self.traffic(difference),
                "whole": difference.whole,
                "a": side(&self.0[0], &difference.a),
                "b": side(&self.0[1], &difference.b),
            })
        };
        json!({"equivalent": differences.is_empty(), "differences": differences.iter().map(difference).collect::<Value>(), "more": more})
    }
}
