//! Peer messages and their frames.

use bitcoin::bip152::{BlockTransactions, BlockTransactionsRequest, HeaderAndShortIds};
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::p2p::address::{AddrV2, AddrV2Message};
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_blockdata::{GetBlocksMessage, GetHeadersMessage, Inventory};
use bitcoin::p2p::message_compact_blocks::{BlockTxn, CmpctBlock, GetBlockTxn, SendCmpct};
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, Magic, ServiceFlags};
use bitcoin::{BlockHash, OutPoint, VarInt};
use secureprune_bitcoin::coinproof::{CoinProof, Request};
use secureprune_bitcoin::message::{FrameError, FrameHead, MAGIC, Message, Offer, SnapList};
use secureprune_bitcoin::snapshot::{FileHead, ManifestHash};
use secureprune_bitcoin::{Block, DecodeError};

use crate::{CHAIN, bytes, data, json};

fn unframe(frame: &[u8]) -> Result<Message, FrameError> {
    let (head, payload) = frame.split_first_chunk().unwrap();
    FrameHead::parse(head)?.decode(payload)
}

fn address() -> Address {
    Address::new(&([127, 0, 0, 1], 18444).into(), ServiceFlags::WITNESS)
}

fn version() -> VersionMessage {
    VersionMessage::new(
        ServiceFlags::WITNESS,
        1,
        address(),
        address(),
        2,
        "/a:1/".into(),
        3,
    )
}

#[test]
fn bitcoins_messages_have_bitcoins_bytes() {
    use {Message as Ours, NetworkMessage as Stock};

    let block = Block::from_bytes(&bytes(&CHAIN["accepted_next"])).unwrap();
    let (hash, tx) = (block.block_hash(), block.transactions[1].clone());
    let items = vec![
        Inventory::WitnessBlock(hash),
        Inventory::Transaction(tx.compute_txid()),
    ];
    let locator = GetHeadersMessage::new(vec![hash; 2], BlockHash::all_zeros());
    let headers = vec![block.header.pow_header(); 2];
    let blocks = GetBlocksMessage::new(vec![hash; 2], BlockHash::all_zeros());
    let addresses = Vec::from(
        [
            AddrV2::Ipv4([127, 0, 0, 1].into()),
            AddrV2::Ipv6([1; 16].into()),
            AddrV2::TorV3([2; 32]),
            AddrV2::I2p([3; 32]),
            AddrV2::Cjdns([0xfc; 16].into()),
            AddrV2::Unknown(99, vec![4; 512]),
        ]
        .map(|addr| AddrV2Message {
            time: 9,
            services: u64::MAX.into(),
            addr,
            port: 18444,
        }),
    );
    let compact_block = HeaderAndShortIds::from_block(&block.to_stock(), 7, 2, &[]).unwrap();
    let txs_request = BlockTransactionsRequest {
        block_hash: hash,
        indexes: vec![0, 1, 300, 65_535],
    };
    let transactions = BlockTransactions {
        block_hash: hash,
        transactions: block.transactions.clone(),
    };
    for (ours, stock) in [
        (Ours::Version(version()), Stock::Version(version())),
        (Ours::Verack, Stock::Verack),
        (Ours::Ping(7), Stock::Ping(7)),
        (Ours::Pong(7), Stock::Pong(7)),
        (
            Ours::Addr(vec![(9, address())]),
            Stock::Addr(vec![(9, address())]),
        ),
        (Ours::GetAddr, Stock::GetAddr),
        (Ours::Inv(items.clone()), Stock::Inv(items.clone())),
        (Ours::GetData(items.clone()), Stock::GetData(items.clone())),
        (Ours::NotFound(items.clone()), Stock::NotFound(items)),
        (
            Ours::GetHeaders(locator.clone()),
            Stock::GetHeaders(locator),
        ),
        (Ours::Headers(headers.clone()), Stock::Headers(headers)),
        (Ours::SendHeaders, Stock::SendHeaders),
        (Ours::Mempool, Stock::MemPool),
        (Ours::Tx(tx.clone()), Stock::Tx(tx)),
        (Ours::WtxidRelay, Stock::WtxidRelay),
        (Ours::SendAddrV2, Stock::SendAddrV2),
        (Ours::AddrV2(addresses.clone()), Stock::AddrV2(addresses)),
        (Ours::FeeFilter(100), Stock::FeeFilter(100)),
        (Ours::GetBlocks(blocks.clone()), Stock::GetBlocks(blocks)),
        (
            Ours::SendCmpct {
                is_high_bandwidth: true,
                version: 2,
            },
            Stock::SendCmpct(SendCmpct {
                send_compact: true,
                version: 2,
            }),
        ),
        (
            Ours::CmpctBlock(compact_block.clone()),
            Stock::CmpctBlock(CmpctBlock { compact_block }),
        ),
        (
            Ours::GetBlockTxn(txs_request.clone()),
            Stock::GetBlockTxn(GetBlockTxn { txs_request }),
        ),
        (
            Ours::BlockTxn(transactions.clone()),
            Stock::BlockTxn(BlockTxn { transactions }),
        ),
        (
            Ours::Unknown {
                command: "filterclear".into(),
                payload: vec![],
            },
            Stock::FilterClear,
        ),
    ] {
        let frame = serialize(&RawNetworkMessage::new(Magic::from_bytes(MAGIC), stock));
        assert_eq!(ours.to_frame(), frame, "{}", ours.command());
        assert_eq!(unframe(&frame), Ok(ours));
    }
}

#[test]
fn our_messages_have_the_specified_bytes() {
    let (manifest, id) = (ManifestHash([5; 32]), &[5; 32][..]);
    let block_hash = BlockHash::from_byte_array([4; 32]);
    let offers = vec![Offer {
        block_hash,
        height: 2,
        manifest,
        bytes: 3,
    }];
    let offer = [
        &[1, 0, 0, 0, 1][..],
        &[4; 32],
        &[2, 0, 0, 0],
        id,
        &3u64.to_le_bytes(),
    ]
    .concat();
    let file = data("snapshots/valid.dat");
    let head = FileHead::read(&file[..]).unwrap();
    let head_bytes = file[10..head.manifest.head_size() as usize].to_vec();
    let raw_proof = bytes(&json("coin-proofs.json")["absent"]);
    let proof = CoinProof::from_bytes(&raw_proof).unwrap();
    let coin = proof.coins()[0].clone();

    for (command, message, payload) in [
        ("block", Message::Block(vec![1, 2]), vec![1, 2]),
        ("getsnaplist", Message::GetSnapList, vec![]),
        (
            "snaplist",
            Message::SnapList(SnapList {
                first_block: 1,
                offers,
            }),
            offer,
        ),
        ("getmanifest", Message::GetManifest(manifest), id.to_vec()),
        (
            "manifest",
            Message::Manifest {
                manifest: head.manifest.into(),
                proof: head.proof.into(),
            },
            head_bytes,
        ),
        (
            "getchunk",
            Message::GetChunk { manifest, index: 6 },
            [id, &[6, 0, 0, 0]].concat(),
        ),
        (
            "chunk",
            Message::Chunk {
                manifest,
                index: 6,
                bytes: vec![8, 9],
            },
            [id, &[6, 0, 0, 0, 2, 8, 9]].concat(),
        ),
        ("nosnapshot", Message::NoSnapshot(manifest), id.to_vec()),
        (
            "getcoinproof",
            Message::GetCoinProof(Request::Unspent(vec![OutPoint::null()])),
            [&[0, 1][..], &[0; 32], &[0xff; 4]].concat(),
        ),
        (
            "getcoinproof",
            Message::GetCoinProof(Request::Absent(coin.clone())),
            [vec![1], coin.to_bytes()].concat(),
        ),
        (
            "gethints",
            Message::GetHints(vec![block_hash; 2]),
            [&[2][..], &[4; 64]].concat(),
        ),
        (
            "hints",
            Message::Hints {
                block: block_hash,
                hints: vec![0x0103, 7],
            },
            [&[4; 32][..], &[2, 3, 1, 7, 0]].concat(),
        ),
        ("coinproof", Message::CoinProof(None), vec![]),
        (
            "coinproof",
            Message::CoinProof(Some(proof.into())),
            raw_proof,
        ),
    ] {
        assert_eq!(
            (message.command(), message.to_payload()),
            (command, payload)
        );
        assert_eq!(unframe(&message.to_frame()), Ok(message));
    }
}

#[test]
fn a_count_over_its_limit_is_refused_before_any_item() {
    for (command, prefix, limit) in [
        ("addr", 0, 1_000),
        ("addrv2", 0, 1_000),
        ("getblocks", 4, 101),
        ("cmpctblock", 88, 65_535),
        ("cmpctblock", 89, 65_535),
        ("getblocktxn", 32, 65_535),
        ("blocktxn", 32, 65_535),
        ("inv", 0, 50_000),
        ("getheaders", 4, 101),
        ("headers", 0, 2_000),
        ("snaplist", 4, 8),
        ("chunk", 36, 4_000_000),
        ("getcoinproof", 1, 1_000),
        ("gethints", 0, 1_000),
        ("hints", 32, 111_111),
        ("version", 80, 256),
    ] {
        let claim = |count| {
            Message::from_payload(
                command,
                &[vec![0; prefix], serialize(&VarInt(count))].concat(),
            )
        };
        assert_eq!(claim(limit), Err(DecodeError::UnexpectedEnd), "{command}");
        assert!(
            matches!(claim(limit + 1), Err(DecodeError::AboveLimit { .. })),
            "{command}"
        );
    }
    assert_eq!(
        Message::from_payload("inv", &[0xfd, 0, 0]),
        Err(DecodeError::NonMinimalInteger)
    );
}

#[test]
fn addresses_modes_and_indexes_are_refused_where_bitcoin_core_refuses_them() {
    let address = |network, length: u64| {
        let bytes = vec![0; length as usize + 2];
        [
            vec![1, 0, 0, 0, 0, 0, network],
            serialize(&VarInt(length)),
            bytes,
        ]
        .concat()
    };
    let indexes = |steps: &[u8]| [&[0; 32][..], &[2], steps].concat();
    for (command, payload, is_sound) in [
        ("addrv2", address(1, 4), true),
        ("addrv2", address(1, 5), false),
        // Core skips these two, and keeps the rest of the message.
        ("addrv2", address(3, 7), true),
        ("addrv2", address(6, 16), true),
        ("addrv2", address(99, 513), false),
        ("sendcmpct", vec![1; 9], true),
        ("sendcmpct", vec![2; 9], false),
        ("getblocktxn", indexes(&[0xfd, 0xfe, 0xff, 0]), true),
        ("getblocktxn", indexes(&[0xfd, 0xff, 0xff, 0]), false),
    ] {
        let encoded = Message::from_payload(command, &payload).map(|it| it.to_payload());
        assert_eq!(encoded.ok(), is_sound.then_some(payload), "{command}");
    }
}

#[test]
fn damaged_frames_are_refused() {
    let damaged = |at: usize, bytes: &[u8]| {
        let mut frame = Message::Ping(1).to_frame();
        frame[at..at + bytes.len()].copy_from_slice(bytes);
        unframe(&frame).unwrap_err()
    };
    assert_eq!(
        damaged(0, &Magic::REGTEST.to_bytes()),
        FrameError::Magic(Magic::REGTEST)
    );
    assert_eq!(damaged(10, b"x"), FrameError::Command);
    assert_eq!(damaged(5, b"\n"), FrameError::Command);
    assert_eq!(
        damaged(16, &4_100_001u32.to_le_bytes()),
        FrameError::TooLarge(4_100_001)
    );
    assert_eq!(damaged(24, &[2]), FrameError::Checksum);
    assert!(matches!(damaged(4, b"verack"), FrameError::Payload { .. }));
}

#[test]
fn a_version_may_lack_its_relay_flag_or_run_on() {
    let expected = Message::Version(VersionMessage {
        relay: true,
        ..version()
    });
    let payload = expected.to_payload();
    for payload in [
        &payload[..payload.len() - 1],
        &[&payload[..], b"later"].concat(),
    ] {
        assert_eq!(
            Message::from_payload("version", payload).as_ref(),
            Ok(&expected)
        );
    }
}

#[test]
fn a_user_agent_loses_its_control_characters() {
    let sent = Message::Version(VersionMessage {
        user_agent: "/a\n:\x1b1/".into(),
        ..version()
    });
    assert_eq!(unframe(&sent.to_frame()), Ok(Message::Version(version())));
}

#[test]
fn the_messages_for_filters_have_bitcoins_bytes_and_are_read_whole() {
    let (hash, other) = ("11".repeat(32), "22".repeat(32));
    for (command, payload) in [
        ("getcfilters", format!("0007000000{hash}")),
        ("cfilter", format!("00{hash}03abcdef")),
        ("getcfheaders", format!("0007000000{hash}")),
        ("cfheaders", format!("00{hash}{other}02{other}{hash}")),
        ("getcfcheckpt", format!("ff{hash}")),
        ("cfcheckpt", format!("00{hash}01{other}")),
    ] {
        let payload = bytes(&payload.into());
        let message = Message::from_payload(command, &payload).unwrap();
        assert!(matches!(message, Message::Filters(_)));
        assert_eq!(message.command(), command);
        assert_eq!(message.to_payload(), payload);
        for length in 0..payload.len() {
            assert!(Message::from_payload(command, &payload[..length]).is_err());
        }
    }
    let huge = bytes(&format!("00{hash}ffffffffffffffff7f").into());
    for command in ["cfilter", "cfcheckpt"] {
        assert!(Message::from_payload(command, &huge).is_err());
    }
}
