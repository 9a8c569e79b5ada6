//! The command line. One file per subcommand: arguments in, report out.
//!
//! Each subcommand has an `Args` and a `run(args) -> Result<ExitCode, Failure>`.

mod check_config;
mod control;
mod demo;
mod diff;
mod dump;
mod fit;
mod flatten;
pub mod input;
mod probes;
mod proxy;
mod remote;
mod status;

use std::fmt;
use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::daemon::control::Request;

const EXAMPLES: &str = "\
Examples:
  flowproof demo                             See it catch faults, with nothing else installed
  flowproof proxy --http 127.0.0.1:9654      Watch switches that call port 6654, for a controller on 6653
  flowproof status                           Ask that proxy what it has proved
  flowproof diff before.flows after.flows    Prove that two rulesets forward alike

`flowproof COMMAND --help` has more. Exit status 2 means bad usage or bad input.";

/// A transparent OpenFlow 1.3 proxy that proves each rule with real packets.
#[derive(Parser)]
#[command(name = "flowproof", version, arg_required_else_help = true, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Watch flowproof catch misbehaving switches, with nothing to set up
    Demo(demo::Args),
    /// Relay between switches and their controller, and prove each rule
    Proxy(proxy::Args),
    /// Show what a running proxy has proved, and its open faults
    Status(status::Args),
    /// Print a switch's rules, as a running proxy knows them, in ovs-ofctl text
    Dump(dump::Args),
    /// Have a running proxy take a switch's present rules as intended
    #[command(after_help = control::ACCEPT)]
    Accept(control::Args),
    /// Have a running proxy send a switch the rules that it has lost, once
    #[command(after_help = control::REPAIR)]
    Repair(control::Args),
    /// Check a configuration file, and the files that it names
    CheckConfig(check_config::Args),
    /// Prove two rulesets equivalent, or show packets that tell them apart
    Diff(diff::Args),
    /// Print a pipeline as one equivalent table, or as a list of outcomes
    Flatten(flatten::Args),
    /// Rewrite a ruleset for a fixed-function pipeline, with a proof
    Fit(fit::Args),
    /// Find a packet that tests each rule of a ruleset
    Probes(probes::Args),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n    source <(flowproof completions bash)")]
    Completions { shell: clap_complete::Shell },
}

fn run(command: Command) -> Result<ExitCode, Failure> {
    match command {
        Command::Demo(args) => demo::run(args),
        Command::Proxy(args) => proxy::run(args),
        Command::Status(args) => status::run(args),
        Command::Dump(args) => dump::run(args),
        Command::Accept(args) => control::run(Request::Accept, args),
        Command::Repair(args) => control::run(Request::Repair, args),
        Command::CheckConfig(args) => check_config::run(args),
        Command::Diff(args) => diff::run(args),
        Command::Flatten(args) => flatten::run(args),
        Command::Fit(args) => fit::run(args),
        Command::Probes(args) => probes::run(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(
                shell,
                &mut <Cli as clap::CommandFactory>::command(),
                "flowproof",
                &mut script,
            );
            report(|out| out.write_all(&script)).map(|()| ExitCode::SUCCESS)
        }
    }
}

/// Bad usage or bad input: the command prints the message and exits 2. Any error converts to one with `?`.
#[derive(Debug)]
pub struct Failure(String);

impl Failure {
    pub fn new(message: impl fmt::Display) -> Self {
        Failure(message.to_string())
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Failure::new(error)
    }
}

/// Writes to standard output, buffered. A reader that leaves early, as `head` does, is no failure.
pub fn report(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<(), Failure> {
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::new(format_args!("standard output: {error}")))
        }
        _ => Ok(()),
    }
}

/// Writes `flowproof: message` to standard error.
pub fn note(message: impl fmt::Display) {
    // With standard error closed there is nowhere left to complain.
    let _ = writeln!(io::stderr(), "flowproof: {message}");
}

/// Runs the `flowproof` command with the process's arguments.
pub fn main() -> ExitCode {
    run(Cli::parse().command).unwrap_or_else(|Failure(message)| {
        note(message);
        ExitCode::from(2)
    })
}
