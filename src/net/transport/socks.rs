//! The client's side of SOCKS5 (RFC 1928), with the login of RFC 1929.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::config::Endpoint;

/// Tor builds a circuit before it answers.
const TIMEOUT: Duration = Duration::from_secs(20);
const VERSION: u8 = 5;
const NO_LOGIN: u8 = 0;
const PASSWORD: u8 = 2;
const LOGIN_VERSION: u8 = 1;
const CONNECT: u8 = 1;
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;

/// Has the proxy at the far end of `stream` connect to `target`. `logs_in` offers it a random login.
pub async fn connect(stream: &mut TcpStream, target: &Endpoint, logs_in: bool) -> io::Result<()> {
    let exchange = async {
        greet(stream, logs_in).await?;
        request(stream, target).await
    };
    tokio::time::timeout(TIMEOUT, exchange).await?
}

async fn greet(stream: &mut TcpStream, logs_in: bool) -> io::Result<()> {
    let greeting: &[u8] = match logs_in {
        true => &[VERSION, 2, NO_LOGIN, PASSWORD],
        false => &[VERSION, 1, NO_LOGIN],
    };
    match ask(stream, greeting).await? {
        [VERSION, NO_LOGIN] => Ok(()),
        [VERSION, PASSWORD] if logs_in => {
            let word = counted(&format!("{:016x}", rand::random::<u64>()))?;
            match ask(stream, &[&[LOGIN_VERSION], &word[..], &word[..]].concat()).await? {
                [LOGIN_VERSION, 0] => Ok(()),
                _ => Err(io::Error::other("the proxy refuses the login")),
            }
        }
        _ => Err(io::Error::other("the proxy does not offer SOCKS5")),
    }
}

async fn request(stream: &mut TcpStream, target: &Endpoint) -> io::Result<()> {
    let (host, port) = (counted(&target.host)?, target.port.to_be_bytes());
    let request = [&[VERSION, CONNECT, 0, NAME], &host[..], &port].concat();
    let length = match ask(stream, &request).await? {
        [VERSION, 0, _, IPV4] => 4,
        [VERSION, 0, _, IPV6] => 16,
        [VERSION, 0, _, NAME] => usize::from(stream.read_u8().await?),
        [_, code, ..] => {
            return Err(io::Error::other(format!(
                "the proxy answers with code {code}"
            )));
        }
    };
    // The address and the port of the proxy's own socket.
    stream.read_exact(&mut vec![0; length + 2]).await.map(drop)
}

async fn ask<const N: usize>(stream: &mut TcpStream, request: &[u8]) -> io::Result<[u8; N]> {
    stream.write_all(request).await?;
    let mut answer = [0; N];
    stream.read_exact(&mut answer).await?;
    Ok(answer)
}

/// `text` after a byte with its length.
fn counted(text: &str) -> io::Result<Vec<u8>> {
    let length = u8::try_from(text.len()).map_err(|_| io::Error::other("the name is too long"))?;
    Ok([&[length], text.as_bytes()].concat())
}
