//! Addresses as people write them, and the sockets made from them.

use std::fmt;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, TcpListener, ToSocketAddrs};
use std::str::FromStr;

use serde::Deserialize;
use socket2::{Domain, Socket, Type};

/// How many connections may wait to be accepted. After a restart, every switch calls at the same moment.
const BACKLOG: i32 = 4096;

/// `HOST:PORT`, where the host is a name, an IPv4 address or an IPv6 address in brackets. A port alone is on
/// loopback. A name is looked up each time that it is used.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Address(String);

impl Address {
    pub fn loopback(port: u16) -> Self {
        SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether the choice of port is left to the system.
    pub fn is_any_port(&self) -> bool {
        self.0.ends_with(":0")
    }

    /// Listens on the first of the host's addresses that this machine has.
    pub(super) fn bind(&self) -> io::Result<TcpListener> {
        let mut last = io::Error::other("the name has no address");
        for address in self.0.to_socket_addrs()? {
            match listen(address) {
                Ok(listener) => return Ok(listener),
                Err(cause) if cause.kind() == io::ErrorKind::AddrInUse => return Err(cause),
                Err(cause) => last = cause,
            }
        }
        Err(last)
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Address(address.to_string())
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let bad = |cause: &str| format!("{written:?} is not an address: {cause}");
        let text = written.strip_prefix("tcp:").filter(|rest| rest.contains(':')).unwrap_or(written);
        if let Ok(address) = text.parse::<SocketAddr>() {
            return Ok(address.into());
        }
        let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
        if host.starts_with("ssl:") {
            return Err(bad("leave out \"ssl:\", and name the keys under [tls] in the configuration file"));
        }
        if text.parse::<Ipv6Addr>().is_ok() || format!("[{host}]:0").parse::<SocketAddrV6>().is_ok() {
            return Err(bad("an IPv6 address goes in brackets before its port, as in [::1]:6653"));
        }
        let is_name = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        let is_numeric = host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        match port.parse::<u16>() {
            Ok(port) if host.is_empty() => Ok(Address::loopback(port)),
            Ok(_) if is_numeric => Err(bad("an IPv4 address has four numbers, each up to 255")),
            Ok(port) if is_name => Ok(Address(format!("{host}:{port}"))),
            Err(error) if *error.kind() == std::num::IntErrorKind::PosOverflow => {
                Err(bad("a port is at most 65535"))
            }
            _ => Err(bad("expected HOST:PORT, such as 127.0.0.1:6653")),
        }
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
