//! `flowproof check-config`: whether the daemon would accept a file, and what it would do with it.

use std::path::PathBuf;
use std::process::ExitCode;

use super::{Failure, report};
use crate::daemon::{Config, Overrides};

#[derive(clap::Args)]
#[command(after_help = "\
It also reads the keys, certificates and references that the file names. It opens no socket.

Example:
    flowproof check-config /etc/flowproof/flowproof.toml && systemctl restart flowproof")]
pub struct Args {
    /// The configuration file
    #[arg(required_unless_present_any = ["config", "example"])]
    file: Option<PathBuf>,
    /// The same, spelled as for `flowproof proxy`
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    config: Option<PathBuf>,
    /// Print a commented file with every setting at its default
    #[arg(long, conflicts_with_all = ["file", "config"])]
    example: bool,
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let Some(path) = args.file.or(args.config) else {
        report(|out| out.write_all(include_bytes!("../../config/flowproof.toml")))?;
        return Ok(ExitCode::SUCCESS);
    };
    let config = Config::read(&path, Overrides::default())?;
    config.check_files()?;
    report(|out| {
        writeln!(out, "{} is valid.", path.display())?;
        for route in &config.routes {
            let switches = match &route.tls.switch {
                Some(tls) if tls.ca.is_some() => "TLS, certificate required",
                Some(_) => "TLS, no certificate asked for",
                None => "TCP",
            };
            let controller = if route.tls.controller.is_some() { "TLS" } else { "TCP" };
            writeln!(
                out,
                "  switches on {} ({switches}) go to {} ({controller})",
                route.listen, route.controller
            )?;
        }
        if let Some(address) = &config.http {
            writeln!(out, "  the status page is on {address}")?;
        }
        for reference in &config.references {
            writeln!(out, "  switch {} is compared with {}", reference.dpid, reference.file.display())?;
        }
        if let Some(path) = &config.state_dir {
            writeln!(out, "  state is kept in {}", path.display())?;
        }
        let mode = match (config.settings.observe_only, config.settings.repair) {
            (true, _) => "rules are only read back",
            (false, true) => "rules are probed, and faults are repaired",
            (false, false) => "rules are probed, and faults are reported",
        };
        writeln!(out, "  {mode}")
    })?;
    Ok(ExitCode::SUCCESS)
}
