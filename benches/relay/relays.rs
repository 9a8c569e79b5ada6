//! The relays under comparison, each as a process of its own.

use std::net::{SocketAddr, TcpListener};
use std::process::{Command, Stdio};

use tempfile::NamedTempFile;

use crate::process::{Owned, Process};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Flowproof,
    /// flowproof with a state directory.
    Saving,
    Haproxy,
    Socat,
}

impl Kind {
    pub const ALL: [Kind; 3] = [Kind::Flowproof, Kind::Haproxy, Kind::Socat];

    fn command(self) -> Command {
        let mut command = Command::new(format!("{self:?}").to_lowercase());
        command.env("PATH", std::env::var("PATH").unwrap_or_default() + ":/usr/sbin");
        command.stdout(Stdio::null()).stderr(Stdio::null());
        command
    }

    pub fn is_installed(self) -> bool {
        self == Kind::Flowproof || self.command().arg("-h").status().is_ok()
    }
}

enum Running {
    Flowproof(Process),
    Plain { child: Owned, _config: NamedTempFile },
}

pub struct Relay {
    pub address: SocketAddr,
    running: Running,
}

impl Relay {
    pub async fn start(kind: Kind, controller: SocketAddr) -> Relay {
        if matches!(kind, Kind::Flowproof | Kind::Saving) {
            let process =
                Process::start(controller, if kind == Kind::Saving { "state_dir = 'state'" } else { "" })
                    .await;
            return Relay { address: process.address(), running: Running::Flowproof(process) };
        }
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let (mut command, config) = (kind.command(), NamedTempFile::new().unwrap());
        // Both get buffers as large as flowproof's reads, which is more than either has by default.
        if kind == Kind::Haproxy {
            let text = format!(
                "global\n maxconn 100\n tune.bufsize 131072\n\
                 listen relay\n mode tcp\n timeout connect 5s\n timeout client 1h\n timeout server 1h\n \
                 bind {address}\n server controller {controller}\n"
            );
            std::fs::write(&config, text).unwrap();
            command.args(["-db", "-f"]).arg(config.path());
        } else {
            let listen = format!("TCP4-LISTEN:{},bind=127.0.0.1,reuseaddr,fork,nodelay", address.port());
            command.args(["-b131072", &listen, &format!("TCP4:{controller},nodelay")]);
        }
        Relay { address, running: Running::Plain { child: Owned(command.spawn().unwrap()), _config: config } }
    }

    pub fn flowproof(&self) -> Option<&Process> {
        match &self.running {
            Running::Flowproof(process) => Some(process),
            Running::Plain { .. } => None,
        }
    }

    /// Nanoseconds of CPU so far, in all threads and children. It needs Linux.
    pub fn cpu(&self) -> f64 {
        let (Running::Flowproof(Process { child, .. }) | Running::Plain { child, .. }) = &self.running;
        cpu_of(&child.0.id().to_string())
    }
}

fn cpu_of(pid: &str) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let spent = threads.map(|thread| {
        let read = |name| std::fs::read_to_string(thread.path().join(name)).unwrap_or_default();
        let own: f64 =
            read("schedstat").split(' ').next().and_then(|time| time.parse().ok()).unwrap_or_default();
        own + read("children").split_whitespace().map(cpu_of).sum::<f64>()
    });
    spent.sum()
}
