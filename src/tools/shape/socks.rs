//! The proxy's side of SOCKS5 (RFC 1928), with no login.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const VERSION: u8 = 5;
const NO_LOGIN: u8 = 0;
const CONNECT: u8 = 1;
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;
const SUCCEEDED: u8 = 0;
const REFUSED: u8 = 5;

/// Greets a client, and reads the host and the port that it wants.
pub async fn read_request(
    client: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> io::Result<(String, u16)> {
    let malformed = || io::Error::from(io::ErrorKind::InvalidData);
    if client.read_u8().await? != VERSION || !counted(client).await?.contains(&NO_LOGIN) {
        return Err(malformed());
    }
    client.write_all(&[VERSION, NO_LOGIN]).await?;
    let host = match client.read_u32().await?.to_be_bytes() {
        [VERSION, CONNECT, _, IPV4] => Ipv4Addr::from(client.read_u32().await?).to_string(),
        [VERSION, CONNECT, _, IPV6] => Ipv6Addr::from(client.read_u128().await?).to_string(),
        [VERSION, CONNECT, _, NAME] => {
            String::from_utf8(counted(client).await?).map_err(|_| malformed())?
        }
        _ => return Err(malformed()),
    };
    Ok((host, client.read_u16().await?))
}

/// Tells the client whether it is connected.
pub async fn answer(client: &mut (impl AsyncWrite + Unpin), is_connected: bool) -> io::Result<()> {
    let code = if is_connected { SUCCEEDED } else { REFUSED };
    client
        .write_all(&[VERSION, code, 0, IPV4, 0, 0, 0, 0, 0, 0])
        .await
}

/// Bytes that follow one with their number.
async fn counted(client: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; client.read_u8().await?.into()];
    client.read_exact(&mut bytes).await.map(|_| bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn read(bytes: &[u8]) -> Option<(String, u16)> {
        read_request(&mut tokio::io::join(bytes, Vec::new()))
            .await
            .ok()
    }

    #[tokio::test]
    async fn a_request_names_a_host_and_anything_else_is_refused() {
        let by_name = b"\x05\x02\x00\x02\x05\x01\x00\x03\x05node1\x48\x0c";
        assert_eq!(read(by_name).await, Some(("node1".into(), 18_444)));
        let by_address = b"\x05\x01\x00\x05\x01\x00\x01\x7f\x00\x00\x01\x00\x07";
        assert_eq!(read(by_address).await, Some(("127.0.0.1".into(), 7)));
        for length in 0..by_name.len() {
            assert_eq!(read(&by_name[..length]).await, None);
        }
        assert_eq!(read(b"GET / HTTP/1.1\r\n").await, None);
    }
}
