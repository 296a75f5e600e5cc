//! Loopback ports that parallel tests cannot take from one another.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::ops::Range;

use rand::Rng;

use crate::harness::{Error, Result};

/// Above Bitcoin's regtest ports, and below those that the system gives to outgoing connections.
const CANDIDATES: Range<u16> = 19_000..28_000;
const ATTEMPTS: usize = 1_000;

/// A free TCP port on loopback. No other `Port`, in any process, gets it while this one lives.
#[derive(Debug)]
pub struct Port {
    number: u16,
    /// The UDP port of the same number serves as a lock, which dies with its process.
    _lock: UdpSocket,
}

impl Port {
    /// Reserves some free port.
    pub fn reserve() -> Result<Self> {
        let mut attempts = 1;
        loop {
            match Self::claim(rand::thread_rng().gen_range(CANDIDATES)) {
                Err(_) if attempts < ATTEMPTS => attempts += 1,
                outcome => return outcome.map_err(Error::io("find a free port on loopback")),
            }
        }
    }

    /// Reserves this very port, if it is free.
    pub(crate) fn claim(number: u16) -> std::io::Result<Self> {
        let lock = UdpSocket::bind(loopback(number))?;
        TcpListener::bind(loopback(number))?;
        Ok(Self {
            number,
            _lock: lock,
        })
    }

    /// The port's number.
    pub fn number(&self) -> u16 {
        self.number
    }

    /// The port on 127.0.0.1.
    pub fn addr(&self) -> SocketAddr {
        loopback(self.number)
    }
}

pub(super) fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reserved_port_cannot_be_reserved_again() {
        let port = Port::reserve().unwrap();
        assert!(Port::claim(port.number()).is_err());
    }

    #[test]
    fn a_port_with_a_listener_is_not_free() {
        let listener = TcpListener::bind(loopback(0)).unwrap();
        assert!(Port::claim(listener.local_addr().unwrap().port()).is_err());
    }
}
