//! A ring of embedded switches and their controller, with the real daemon between them.

use std::net::SocketAddr;

use flowproof::formats::ofctl::parse_rule;
use flowproof::model::Rule;
use flowproof::sim::{Fault, LiveController, LiveNetwork, Make, Network, Visibility};
use tokio::net::TcpListener;

use crate::peer;
use crate::process::{Process, soon};

pub struct Rig {
    pub proxy: Process,
    pub network: LiveNetwork,
    pub listener: TcpListener,
    /// In order of dpid, from 1.
    pub controllers: Vec<LiveController>,
}

/// One of many rules that send a host's traffic to the next switch.
pub fn route(number: usize) -> Rule {
    parse_rule(&format!("priority=100,ip,nw_dst=10.0.{}.{} actions=output:2", number >> 8, number & 255))
        .unwrap()
}

pub async fn connect(
    network: &LiveNetwork,
    switch: usize,
    proxy: SocketAddr,
    listener: &TcpListener,
) -> LiveController {
    network.connect(switch, proxy).await.unwrap();
    soon("the handshake", LiveController::accept(listener)).await.unwrap().1
}

impl Rig {
    pub async fn new(config: &str) -> Rig {
        Rig::of(Make::honest(), config).await
    }

    /// Three switches, the first of them with this profile.
    pub async fn of(first: impl Into<Make>, config: &str) -> Rig {
        let (proxy, listener) = peer::proxy(config).await;
        let network = LiveNetwork::start(Network::ring_of(1, [first.into(), Make::honest(), Make::honest()]));
        let mut rig = Rig { proxy, network, listener, controllers: Vec::new() };
        rig.connect().await;
        rig
    }

    pub async fn connect(&mut self) {
        self.controllers.clear();
        for switch in 0..3 {
            self.controllers.push(connect(&self.network, switch, self.proxy.address(), &self.listener).await);
        }
        if self.proxy.json("/api/status").await["observe_only"] == false {
            for _ in 0..3 {
                self.proxy.next("link_up").await;
            }
        }
    }

    /// Adds rules to the first switch, and waits for a barrier.
    pub async fn install(&self, rules: impl IntoIterator<Item = Rule>) {
        self.controllers[0].with(|controller| rules.into_iter().for_each(|rule| _ = controller.add(&rule)));
        soon("a barrier", self.controllers[0].barrier()).await.unwrap();
    }

    pub async fn proved(&self, rules: usize) {
        self.proxy.status_when("probes", |status| status["switches"][0]["evidence"]["wire"] == rules).await;
    }

    /// Has the first switch stop forwarding by a rule that it still lists.
    pub fn lose(&self, rule: Rule) {
        assert!(
            self.network.with(|network| network.switch_mut(0).inject(&Fault::Lose(rule), Visibility::Hidden))
        );
    }

    /// The number of rules that each switch really lists.
    pub fn listed(&self) -> Vec<usize> {
        self.network.with(|network| network.switches().iter().map(|switch| switch.listed().len()).collect())
    }
}
