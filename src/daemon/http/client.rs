//! Asks a running daemon. HTTP/1.0 keeps it simple: no chunks, and the answer ends when the connection does.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use crate::daemon::address::Address;
use crate::daemon::log::one_line;
use crate::formats::MAX_BYTES;

/// A daemon that is running accepts at once, so a longer wait means a wrong address or a firewall.
const CONNECT_LIMIT: Duration = Duration::from_secs(5);
/// Well above the time after which the daemon itself answers that its relay is stuck, so that answer is seen.
const SILENCE_LIMIT: Duration = Duration::from_secs(20);

fn exchange(address: &Address, path: &str) -> io::Result<Vec<u8>> {
    let mut socket = Err(io::Error::other("the name has no address"));
    for candidate in address.as_str().to_socket_addrs()? {
        socket = socket.or_else(|_| TcpStream::connect_timeout(&candidate, CONNECT_LIMIT));
    }
    let mut socket = socket?;
    socket.set_read_timeout(Some(SILENCE_LIMIT))?;
    socket.write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes())?;
    // Anything else, such as the OpenFlow port, is known for what it is by its first bytes.
    let mut answer = Vec::new();
    (&socket).take(5).read_to_end(&mut answer)?;
    if answer == b"HTTP/" {
        socket.take(MAX_BYTES).read_to_end(&mut answer)?;
    }
    Ok(answer)
}

/// The body of the answer, or what went wrong.
pub fn get(address: &Address, path: &str) -> Result<String, String> {
    let answer = exchange(address, path).map_err(|cause| match cause.kind() {
        io::ErrorKind::WouldBlock => format!("{address} did not answer in {} s", SILENCE_LIMIT.as_secs()),
        _ => format!("cannot reach {address}: {cause}; is `flowproof proxy` running with --http {address}?"),
    })?;
    let answer = String::from_utf8_lossy(&answer);
    let (head, body) = answer.split_once("\r\n\r\n").ok_or_else(|| {
        format!("{address} does not speak HTTP; give the address that the proxy has for --http")
    })?;
    let header = |name: &str| {
        let mut fields = head.lines().filter_map(|line| line.split_once(':'));
        fields.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    };
    if head.split(' ').nth(1) != Some("200") {
        let is_plain = header("content-type").is_some_and(|kind| kind.starts_with("text/plain"));
        let reason = if is_plain { body } else { head }.lines().next().unwrap_or_default();
        return Err(format!("{address}: {}", one_line(reason)));
    }
    match header("content-length").and_then(|length| length.parse::<usize>().ok()) {
        Some(length) if length > body.len() => Err(format!("the answer from {address} was cut short")),
        _ => Ok(body.into()),
    }
}
