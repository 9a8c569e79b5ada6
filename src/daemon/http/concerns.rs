//! The warnings that still hold, as JSON.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::api::seconds;
use crate::proxy::{self, ConnectionStatus};
use crate::wire::version_name;

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Concern {
    pub code: String,
    pub message: String,
    pub age: f64,
}

/// A connection that is only relayed, and belongs to none of the switches.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UnverifiedConnection {
    /// The switch's address.
    pub peer: Option<String>,
    pub dpid: Option<String>,
    /// Its version of OpenFlow, such as `1.0`.
    pub version: String,
    #[serde(flatten)]
    pub concern: Concern,
}

impl Concern {
    pub(super) fn of(concern: &proxy::Concern, now: Duration) -> Self {
        let age = seconds(now.saturating_sub(concern.since));
        Concern { code: concern.code.into(), message: concern.message.clone(), age }
    }
}

impl UnverifiedConnection {
    pub(super) fn of(connection: &ConnectionStatus, peer: Option<&SocketAddr>, now: Duration) -> Self {
        UnverifiedConnection {
            peer: peer.map(SocketAddr::to_string),
            dpid: connection.dpid.map(|dpid| dpid.to_string()),
            version: version_name(connection.version),
            concern: Concern::of(&connection.concern, now),
        }
    }
}
