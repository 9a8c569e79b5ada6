//! What the relay keeps about each listening address and the controller behind it.

use std::net::SocketAddr;

use super::address::Address;
use super::tls::Tls;

#[derive(Clone)]
pub(super) struct RouteState {
    pub address: SocketAddr,
    pub controller: Address,
    pub tls: Tls,
    /// The number of switch connections that have been accepted and not yet closed.
    pub connections: usize,
    /// Totals of connections accepted, and of those closed again before anything was relayed.
    pub accepted: u64,
    pub refused: u64,
    /// Why the last attempt to reach the controller failed, if it did.
    pub problem: Option<String>,
}

impl RouteState {
    pub fn new(address: SocketAddr, controller: Address, tls: Tls) -> Self {
        RouteState { address, controller, tls, connections: 0, accepted: 0, refused: 0, problem: None }
    }
}
