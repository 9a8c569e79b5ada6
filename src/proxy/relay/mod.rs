//! The relay. It keeps no state of its own: all that it knows is in each [`Channel`](super::channel::Channel).
//!
//! Every message is passed on before verification hears of it, unless it is ours or a barrier holds it.
//! A module uses only those in the rows below its own.
//!
//! | Module | Its job |
//! |---|---|
//! | `stream` | Divides each side's bytes into messages. |
//! | `lifecycle` | The hellos, a channel's timer, and closing. |
//! | `requests`, `responses` | Messages from the controller, and from the switch. |
//! | `changes`, `statistics` | Requests that change the tables, bundles included. Counters without our packets. |
//! | `barrier`, `packets`, `hide` | Held barriers. PacketIns and PacketOuts. Keeping our settings out of sight. |
//! | `silence` | Verifying a switch that answers no barriers. |

mod barrier;
mod changes;
mod hide;
mod lifecycle;
mod packets;
mod requests;
mod responses;
mod silence;
mod statistics;
mod stream;

pub use lifecycle::{close, tend};
pub use packets::pass_in_place;
pub use stream::receive;
