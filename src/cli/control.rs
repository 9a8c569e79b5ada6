//! `flowproof accept` and `flowproof repair`: the operator's word on a switch that differs from what it was told.

use std::process::ExitCode;

use super::{Failure, note, report};
use crate::daemon::control::{self, Request};
use crate::daemon::{Address, one_line};
use crate::model::Dpid;

pub const ACCEPT: &str = "\
The faults that its listing shows are cleared, and a switch that is disconnected is forgotten.
Run it on the proxy's machine, as root or as the proxy's user.

Example:
    flowproof accept 1 --listen 127.0.0.1:6654";

pub const REPAIR: &str = "\
It works without --repair, and also sends rules that are remembered from before a crash. It sends
none that was only found in the switch. Run it on the proxy's machine, as root or as the proxy's user.

Example:
    flowproof repair 1 --listen 127.0.0.1:6654";

#[derive(clap::Args)]
pub struct Args {
    /// The switches' datapath ids, in hex
    #[arg(required = true, value_name = "DPID")]
    dpids: Vec<Dpid>,
    /// The address that the running proxy has for --listen
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:6654")]
    listen: Address,
}

pub fn run(request: Request, args: Args) -> Result<ExitCode, Failure> {
    let mut status = ExitCode::SUCCESS;
    for dpid in args.dpids {
        match control::ask(&args.listen, request, dpid) {
            Ok(words) => report(|out| writeln!(out, "{}", one_line(&words)))?,
            Err(words) => {
                note(one_line(&words));
                status = ExitCode::from(2);
            }
        }
    }
    Ok(status)
}
