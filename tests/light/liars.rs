//! The light client with scripted peers, on the chain of the test vectors.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::LazyLock;
use std::thread;

use bitcoin::OutPoint;
use bitcoin::block::Header;
use bitcoin::hashes::Hash;
use secureprune_bitcoin::coinproof::{CoinProof, Request};
use secureprune_bitcoin::message::{FrameHead, MAX_HEADERS, Message};
use secureprune_bitcoin::{self as ext, has_valid_work};

use crate::common::{fails, succeeds};
use crate::{Light, decode, report, statuses, unhex, vector};

static HEADERS: LazyLock<Vec<Header>> = LazyLock::new(|| {
    let chain = vector("chain.json");
    let blocks = chain["blocks"].as_array().unwrap().iter();
    blocks
        .map(|block| ext::Header::peek_pow_header(&unhex(&block["hex"])).unwrap())
        .collect()
});

/// The first `shared` headers of the vectors, then `more` of another miner.
fn fork(shared: usize, more: usize) -> Vec<Header> {
    let mut chain = HEADERS[..shared].to_vec();
    for _ in 0..more {
        let parent = chain[chain.len() - 1];
        let prev_blockhash = parent.block_hash();
        let mut header = Header {
            prev_blockhash,
            merkle_root: Hash::all_zeros(),
            time: parent.time + 1,
            ..parent
        };
        while !has_valid_work(&header) {
            header.nonce += 1;
        }
        chain.push(header);
    }
    chain
}

/// A peer for one connection, whose `script` answers whatever follows the handshake.
fn scripted(script: impl Fn(Message) -> Option<Message> + Send + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || serve(listener.accept()?.0, script));
    address
}

fn serve(mut stream: TcpStream, script: impl Fn(Message) -> Option<Message>) -> io::Result<()> {
    loop {
        let mut head = [0; FrameHead::SIZE];
        stream.read_exact(&mut head)?;
        let head = FrameHead::parse(&head).unwrap();
        let mut payload = vec![0; head.payload_len()];
        stream.read_exact(&mut payload)?;
        let reply = match head.decode(&payload).unwrap() {
            greeting @ (Message::Version(_) | Message::Verack) => Some(greeting),
            request => script(request),
        };
        stream.write_all(&reply.map(|reply| reply.to_frame()).unwrap_or_default())?;
    }
}

/// A peer on `chain` that answers requests for proofs with `prove`.
fn peer(
    chain: Vec<Header>,
    prove: impl Fn(Request) -> Option<CoinProof> + Send + 'static,
) -> SocketAddr {
    scripted(move |request| match request {
        Message::GetHeaders(request) => {
            let known = |header: &Header| request.locator_hashes.contains(&header.block_hash());
            let start = chain.iter().rposition(known).map_or(0, |index| index + 1);
            Some(Message::Headers(
                chain[start..].iter().take(MAX_HEADERS).copied().collect(),
            ))
        }
        Message::GetCoinProof(request) => Some(Message::CoinProof(prove(request).map(Box::new))),
        _ => None,
    })
}

fn proof(name: &str) -> CoinProof {
    decode(&vector("coin-proofs.json")[name])
}

fn coin() -> OutPoint {
    proof("unspent_one").coins()[0].outpoint
}

fn honest() -> SocketAddr {
    peer(HEADERS.clone(), |_| Some(proof("unspent_one")))
}

#[test]
fn liars_are_named_and_one_honest_peer_is_enough() {
    let CoinProof::Unspent(mut inflated) = proof("unspent_one") else {
        panic!("the wrong kind")
    };
    inflated.coins[0].output.value += bitcoin::Amount::ONE_SAT;
    let mut workless = fork(108, 1);
    while has_valid_work(&workless[108]) {
        workless[108].nonce += 1;
    }
    let liars = [
        (
            peer(HEADERS.clone(), move |_| {
                Some(CoinProof::Unspent(inflated.clone()))
            }),
            "a false proof",
        ),
        (
            peer(HEADERS.clone(), |_| Some(proof("absent"))),
            "not asked",
        ),
        (peer(workless, |_| None), "does not meet its target"),
        (
            scripted(|_| {
                Some(Message::Unknown {
                    command: "headers".into(),
                    payload: vec![9],
                })
            }),
            "bad `headers`",
        ),
    ];
    let mut peers: Vec<_> = liars.iter().map(|(address, _)| *address).collect();
    peers.extend([peer(HEADERS.clone(), |_| None), honest()]);

    let found = report(Light::new().check(&peers, &[coin()]));
    assert_eq!(statuses(&found), ["unspent"]);
    assert_eq!(found["best"]["height"], 108);
    let warnings = found["warnings"].as_str().unwrap();
    for (address, fault) in liars {
        let names_it = |line: &str| line.contains(&format!("{address}:")) && line.contains(fault);
        assert!(warnings.lines().any(names_it), "{fault}: {warnings}");
    }
}

#[test]
fn not_found_does_not_make_a_known_coin_spent() {
    let light = Light::new();
    assert_eq!(
        statuses(&report(light.check(&[honest()], &[coin()]))),
        ["unspent"]
    );
    assert_eq!(
        statuses(&report(
            light.check(&[peer(fork(108, 1), |_| None)], &[coin()])
        )),
        ["unproven"]
    );
}

#[test]
fn a_replayed_proof_is_dated_and_one_off_the_best_chain_is_refused() {
    let replayed = report(Light::new().check(&[honest(), peer(fork(108, 7), |_| None)], &[coin()]));
    assert_eq!(replayed["coins"][0]["behind"], 7);

    let light = Light::new();
    succeeds(light.command(&[honest()]).arg("sync"));
    let stale = report(light.check(&[honest(), peer(fork(107, 2), |_| None)], &[coin()]));
    assert!(
        stale["coins"][0]["reason"]
            .as_str()
            .unwrap()
            .contains("not on the best chain")
    );
}

#[test]
fn a_fork_wins_even_if_it_is_behind_after_its_first_batches() {
    let light = Light::new();
    for chain in [fork(108, 4000), fork(50, 4100)] {
        let tip = chain[chain.len() - 1].block_hash().to_string();
        assert!(succeeds(light.command(&[peer(chain, |_| None)]).arg("sync")).contains(&tip));
    }
}

#[test]
fn peers_that_stall_or_loop_are_given_up() {
    let silent = scripted(|_| Some(Message::Ping(1)));
    let error = fails(
        Light::new()
            .command(&[silent])
            .args(["sync", "--timeout", "1"]),
    );
    assert!(error.contains("did not answer within 1 s"), "{error}");

    let batch = fork(1, MAX_HEADERS - 1);
    let looping = scripted(move |_| Some(Message::Headers(batch.clone())));
    assert!(fails(Light::new().command(&[looping]).arg("sync")).contains("the same headers again"));
}
