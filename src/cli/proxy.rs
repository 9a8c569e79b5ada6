//! `flowproof proxy`: the daemon.

use std::path::PathBuf;
use std::process::ExitCode;

use super::Failure;
use crate::daemon::{self, Address, Config, LogFormat, Overrides, ReferenceFile, Route};

const EXAMPLES: &str = "\
Examples:
  Between switches that call port 6654 and a controller on port 6653, with the status page:
    flowproof proxy --listen 127.0.0.1:6654 --controller 127.0.0.1:6653 --http 127.0.0.1:9654

  A first trial in production, which injects nothing and holds nothing:
    flowproof proxy --listen 192.0.2.10:6654 --observe-only

  With TLS, several controllers or other settings from a file:
    flowproof proxy --config /etc/flowproof/flowproof.toml

SIGTERM and SIGINT remove the catch rules and exit. SIGHUP rereads references, keys and certificates.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where switches connect [default: 127.0.0.1:6654]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<Address>,
    /// Where the controller listens [default: 127.0.0.1:6653]
    #[arg(long, value_name = "HOST:PORT")]
    controller: Option<Address>,
    /// A TOML file of settings, which the other flags override
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// How to write the log on standard error [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    /// Serve the status page, its JSON and Prometheus metrics here
    #[arg(long, value_name = "HOST:PORT")]
    http: Option<Address>,
    /// Send rules again when they are lost or changed
    #[arg(long, conflicts_with = "observe_only")]
    repair: bool,
    /// Inject nothing and hold nothing; only read rules back
    #[arg(long)]
    observe_only: bool,
    /// Report when a switch stops forwarding as this ruleset does; DPID is in hex (may be repeated)
    #[arg(long, value_name = "DPID=FILE")]
    reference: Vec<ReferenceFile>,
    /// Keep what each switch was told here, across restarts; the directory is created
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Args {
    fn into_config(self) -> Result<Config, Failure> {
        let mut config = match &self.config {
            Some(path) => Config::read(
                path,
                Overrides { listen: self.listen, controller: self.controller, http: self.http },
            )?,
            None => Config {
                routes: vec![Route::new(self.listen, self.controller)],
                http: self.http,
                ..Config::default()
            },
        };
        config.log_format = self.log_format.unwrap_or(config.log_format);
        config.state_dir = self.state_dir.or(config.state_dir);
        // `--observe-only` overrides a file's `repair`. The reverse would drop a safeguard, and is refused.
        config.settings.repair = self.repair || config.settings.repair && !self.observe_only;
        config.settings.observe_only |= self.observe_only;
        for (at, given) in self.reference.iter().enumerate() {
            if self.reference[..at].iter().any(|earlier| earlier.dpid == given.dpid) {
                return Err(Failure::new(format_args!("--reference names switch {} twice", given.dpid)));
            }
            match config.references.iter_mut().find(|listed| listed.dpid == given.dpid) {
                Some(listed) => listed.file.clone_from(&given.file),
                None => config.references.push(given.clone()),
            }
        }
        config.check().map_err(Failure::new)?;
        Ok(config)
    }
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    match daemon::serve(args.into_config()?) {
        Ok(()) => Ok(ExitCode::SUCCESS),
        // The log has the cause.
        Err(daemon::Error::Stopped) => Ok(ExitCode::FAILURE),
        Err(error) => Err(error.into()),
    }
}
