//! Who is heard: the cookie, passwords and the addresses served.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;

use secureprune_regtest::{Node, Port, Result};

use crate::http::{COUNT, Connection};
use crate::{assert_contains, common};

/// The HMAC-SHA256 of `open sesame`, keyed with `c0ffee`, from Python's `hmac`.
const HASHED: &str = "c0ffee$0c3a78485fcd35a5c887a6966ebd643dd1e37619b199955019511f28729a6bd6";

fn status(node: &Node, login: &str) -> u16 {
    Connection::new(node.rpc_addr(), Some(login))
        .post(COUNT)
        .status
}

#[test]
fn the_cookie_is_private_and_lasts_one_run() -> Result<()> {
    let mut node = common::node().start()?;
    let path = node.datadir().join("regtest/.cookie");
    let mode = || fs::metadata(&path).unwrap().permissions().mode() & 0o777;
    let cookie = fs::read_to_string(&path).unwrap();
    assert!(cookie.starts_with("__cookie__:"));
    assert_eq!((status(&node, &cookie), mode()), (200, 0o600));

    node.stop()?;
    assert!(!path.exists());
    node.set_flags(["-rpccookieperms=group"]);
    node.start()?;
    assert_eq!((status(&node, &cookie), mode()), (401, 0o640));
    Ok(())
}

#[test]
fn a_call_without_a_login_is_challenged_and_not_run() -> Result<()> {
    let node = common::node().start()?;
    let refusal = Connection::new(node.rpc_addr(), None).post(r#"{"method":"stop"}"#);
    assert_eq!((refusal.status, &*refusal.body), (401, ""));
    assert_contains(
        &refusal.headers,
        "www-authenticate: basic realm=\"jsonrpc\"",
    );
    assert_eq!(node.rpc().height()?, 0);
    Ok(())
}

#[test]
fn a_whitelisted_user_calls_only_its_methods_even_in_a_batch() -> Result<()> {
    let node = common::node()
        .flags([format!("-rpcauth=ann:{HASHED}")])
        .flags(["-rpcwhitelist=ann:getblockcount", "-rpcwhitelistdefault=0"])
        .start()?;
    let post = |body: &str| Connection::new(node.rpc_addr(), Some("ann:open sesame")).post(body);
    assert_eq!(post(COUNT).status, 200);
    let stop = r#"{"method":"stop"}"#;
    for body in [stop, &format!("[{COUNT},{stop}]")] {
        assert_eq!(post(body).status, 403, "{body}");
    }
    assert_eq!(node.rpc().mine_to(1, &common::address(0))?.len(), 1);
    Ok(())
}

#[test]
fn a_password_and_hashed_users_work_side_by_side() -> Result<()> {
    let node = common::node()
        .flags(["-rpcuser=me", "-rpcpassword=pä:ss"])
        .flags(["ann", "bob"].map(|name| format!("-rpcauth={name}:{HASHED}")))
        .start()?;
    for login in ["me:pä:ss", "ann:open sesame", "bob:open sesame"] {
        assert_eq!(status(&node, login), 200, "{login}");
    }
    for login in [
        "me:pä",
        "ann:pä:ss",
        "eve:open sesame",
        "__cookie__:",
        ":",
        "me",
    ] {
        assert_eq!(status(&node, login), 401, "{login}");
    }
    assert!(!node.datadir().join("regtest/.cookie").exists());
    assert!(!node.log().contains("pä"));
    Ok(())
}

#[test]
fn rpcbind_serves_each_address_that_it_names() -> Result<()> {
    let other = Port::reserve()?;
    let node = common::node()
        .flags([
            "-rpcuser=me",
            "-rpcpassword=pass",
            "-rpcallowip=127.0.0.0/8",
        ])
        // The same address twice, as when the file and the command line both give it.
        .flags(["-rpcbind=127.0.0.1", "-rpcbind=localhost"])
        .flag(format!("-rpcbind={}", other.addr()))
        .start()?;
    let answers =
        |address: SocketAddr| Connection::new(address, Some("me:pass")).post(COUNT).status;
    assert_eq!([node.rpc_addr(), other.addr()].map(answers), [200, 200]);
    assert_eq!(node.log().matches("JSON-RPC listens on").count(), 2);
    Ok(())
}
