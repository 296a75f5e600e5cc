//! HTTP by hand, for tests that must see one connection, its statuses and its headers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use base64::prelude::{BASE64_STANDARD, Engine};
use secureprune_regtest::{Node, PATIENCE, Value};

pub struct Connection {
    stream: BufReader<TcpStream>,
    /// The `Authorization` line, or nothing.
    login: String,
}

pub struct Response {
    pub status: u16,
    /// In lower case.
    pub headers: String,
    pub body: String,
}

impl Response {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

impl Connection {
    /// `login` is `user:password`.
    pub fn new(address: SocketAddr, login: Option<&str>) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let line = |login| format!("Authorization: Basic {}\r\n", BASE64_STANDARD.encode(login));
        Self {
            stream: BufReader::new(stream),
            login: login.map(line).unwrap_or_default(),
        }
    }

    /// With the node's cookie.
    pub fn to(node: &Node) -> Self {
        let cookie = std::fs::read_to_string(node.datadir().join("regtest/.cookie")).unwrap();
        Self::new(node.rpc_addr(), Some(&cookie))
    }

    /// Sends a request that begins with `line`, such as `POST / HTTP/1.1`. `rest` follows the login.
    pub fn send_raw(&mut self, line: &str, rest: &str) {
        let request = format!("{line}\r\nHost: node\r\n{}{rest}", self.login);
        self.stream.get_mut().write_all(request.as_bytes()).unwrap();
    }

    pub fn send(&mut self, line: &str, body: &str) {
        self.send_raw(
            line,
            &format!("Content-Length: {}\r\n\r\n{body}", body.len()),
        );
    }

    pub fn receive(&mut self) -> Response {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(
                self.stream.read_line(&mut head).unwrap(),
                0,
                "closed after {head:?}"
            );
        }
        let headers = head.to_lowercase();
        let length = headers
            .lines()
            .find_map(|line| line.strip_prefix("content-length: "));
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        // Without a length, a body lasts until the connection closes.
        let unstated = if matches!(status, 100 | 204) {
            0
        } else {
            u64::MAX
        };
        let length = length.map_or(unstated, |length| length.parse().unwrap());
        let body = std::io::read_to_string((&mut self.stream).take(length)).unwrap();
        Response {
            status,
            headers,
            body,
        }
    }

    /// All that arrives until the node closes the connection.
    pub fn rest(&mut self) -> String {
        std::io::read_to_string(&mut self.stream).unwrap()
    }

    pub fn socket(&mut self) -> &mut TcpStream {
        self.stream.get_mut()
    }

    pub fn request(&mut self, line: &str, body: &str) -> Response {
        self.send(line, body);
        self.receive()
    }

    pub fn post(&mut self, body: &str) -> Response {
        self.request(POST, body)
    }
}

pub const POST: &str = "POST / HTTP/1.1";
/// A call that any node answers.
pub const COUNT: &str = r#"{"method":"getblockcount","id":1}"#;
