//! The coinbase form: blocks, anchors, snapshots and coin proofs.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use bitcoin::OutPoint;
use secureprune_bitcoin::accumulator::{Product, Prover};
use secureprune_bitcoin::coinbase::{self, Backlog, Side};
use secureprune_bitcoin::coinproof::{self, ProofError};
use secureprune_bitcoin::form::{Anchor, Block, CoinProof, Effect, FileHead, Form, Manifest};
use secureprune_bitcoin::message::Message;
use secureprune_bitcoin::snapshot::{
    self, ChunkEncoder, ChunkError, ChunkInfo, FileError, SnapshotError, Summary,
};
use secureprune_bitcoin::transition::Changes;
use secureprune_bitcoin::{Coin, Element, HintedCoin};
use serde_json::Value;

use crate::{bytes, data, json, key};

const FORM: Form = Form::Coinbase;

static VECTORS: LazyLock<Value> = LazyLock::new(|| json("soft-fork.json"));

static TIP: LazyLock<State> = LazyLock::new(|| {
    let mut state = State::default();
    for entry in list("blocks") {
        assert!(state.connect(&block(&entry["hex"])), "{}", entry["hash"]);
    }
    state
});

fn list(name: &str) -> &'static [Value] {
    VECTORS[name].as_array().unwrap()
}

fn block(hex: &Value) -> Block {
    FORM.decode_block(&bytes(hex)).unwrap()
}

fn verify_file(mut file: &[u8]) -> Result<Summary, FileError> {
    FORM.read_snapshot_head(&mut file)?.verify(file, |_| ())
}

/// A coin set that applies no rule but the accumulator's.
#[derive(Clone, Default)]
struct State {
    height: u32,
    anchor: Option<Anchor>,
    backlog: Backlog,
    coins: BTreeMap<([u8; 32], u32), HintedCoin>,
}

impl State {
    fn accumulator(&self) -> Element {
        (self.anchor.as_ref()).map_or(Element::GENERATOR, Anchor::accumulator)
    }

    fn committed(&self) -> impl Iterator<Item = &HintedCoin> {
        let own = self.anchor.as_ref().and_then(Anchor::uncommitted_txid);
        (self.coins.values()).filter(move |it| Some(it.coin.outpoint.txid) != own)
    }

    /// Applies `block` to the coins, and returns what its proofs must cover.
    fn apply(&mut self, block: &Block) -> Option<coinbase::Step> {
        self.height += 1;
        let txids = block.checked_txids().unwrap();
        let changes = Changes::of(block.transactions(), &txids, self.height);
        let take = |at: &OutPoint| self.coins.remove(&key(at)).unwrap().prime();
        let spent: Vec<_> = changes.spent.iter().map(take).collect();
        let primes = Coin::primes(&changes.created);
        let (deferred, created) = primes.split_at(FORM.deferred(&changes.created));
        for (coin, prime) in changes.created.into_iter().zip(&primes) {
            let hint = prime.hint();
            (self.coins).insert(key(&coin.outpoint), HintedCoin { coin, hint });
        }
        self.anchor = block.anchor(&txids).or(self.anchor.take());
        let effect = Effect {
            commits: block.commits(),
            spent: &spent,
            deferred,
            created,
        };
        FORM.step(&mut self.backlog, effect)
    }

    fn connect(&mut self, block: &Block) -> bool {
        let previous = self.accumulator();
        self.apply(block).is_none_or(|step| {
            (block.transition()).is_some_and(|it| it.verify(&previous, &step.spent, &step.added))
        })
    }
}

#[test]
fn every_block_has_its_hash_and_kind_and_encodes_again() {
    for entry in list("blocks") {
        let (raw, block) = (bytes(&entry["hex"]), block(&entry["hex"]));
        assert_eq!(block.header().block_hash().to_string(), entry["hash"]);
        assert_eq!(FORM.peek_header(&raw), Some(block.header()));
        assert_eq!(FORM.block_length(&raw), Some(raw.len()));
        assert_eq!(block.commits(), entry["commits"]);
        assert_eq!(block.to_bytes(), raw);
        assert_eq!(bitcoin::consensus::serialize(&block.to_stock()), raw);
    }
}

#[test]
fn the_chain_ends_with_the_stated_coins_and_accumulator() {
    let tip = &VECTORS["tip"];
    assert_eq!(TIP.coins.len(), tip["coins"]);
    assert_eq!(TIP.committed().count(), tip["committed_coins"]);
    assert_eq!(TIP.accumulator().as_bytes()[..], bytes(&tip["accumulator"]));
    let reward = TIP.anchor.as_ref().unwrap().uncommitted_coins(TIP.height);
    let waiting = reward.iter().map(|coin| (coin.prime(), Side::Added));
    assert!(TIP.backlog.iter().eq(waiting));
}

#[test]
fn false_commitments_fail_and_are_no_mutation() {
    for entry in list("invalid_next") {
        let block = block(&entry["hex"]);
        assert!(!TIP.clone().connect(&block), "{}", entry["why"]);
    }
}

#[test]
fn proving_a_step_gives_the_vector_bytes() {
    let block = block(&VECTORS["accepted_next"]);
    let step = TIP.clone().apply(&block).unwrap();
    let mut set: Product = TIP.committed().map(HintedCoin::prime).collect();
    let made =
        Prover::new().transition(Some(&mut set), &TIP.accumulator(), &step.spent, &step.added);
    let script = coinbase::script(&made.unwrap());
    assert_eq!(Some(&*script), coinbase::find(&block.transactions()[0]));
}

#[test]
fn building_the_snapshot_gives_the_vector_bytes() {
    let mut encoder = ChunkEncoder::new();
    let mut chunks: Vec<_> = (TIP.committed())
        .filter_map(|coin| encoder.push(coin).unwrap())
        .collect();
    let coins = encoder.coins();
    chunks.extend(encoder.finish().unwrap());
    let manifest = Manifest {
        header: TIP.anchor.clone().unwrap(),
        height: TIP.height,
        coins,
        chunks: chunks.iter().map(|chunk| ChunkInfo::of(chunk)).collect(),
    };
    let set = TIP.committed().map(HintedCoin::prime).collect();
    let proof = manifest.prove(&Prover::new(), &set);
    let head = FileHead { manifest, proof };
    let file = [head.to_bytes(), chunks.concat()].concat();
    assert_eq!(file, bytes(&VECTORS["snapshot"]));
    assert_eq!(head.manifest.file_size(), file.len() as u64);

    let summary = verify_file(&file[..]).unwrap();
    let supply = TIP.coins.values().map(|it| it.coin.output.value).sum();
    assert_eq!((summary.coins, summary.supply), (coins, supply));

    let message = Message::AnyManifest(head.into());
    let decoded = Message::from_payload_in(FORM, "manifest", &message.to_payload());
    assert_eq!(decoded, Ok(message));
}

#[test]
fn each_false_snapshot_is_refused_for_its_own_fault() {
    for entry in list("refused_snapshots") {
        let error = verify_file(&bytes(&entry["hex"])[..]).unwrap_err();
        let is_right = match (entry["why"].as_str().unwrap(), &error) {
            ("coinbase altered" | "branch altered", FileError::Head(error)) => {
                error.to_string().contains("merkle root")
            }
            ("own reward in a chunk", FileError::Invalid(SnapshotError::Chunk { reason, .. })) => {
                matches!(reason, ChunkError::OwnReward(_))
            }
            ("coin missing", FileError::Invalid(SnapshotError::Proof)) => true,
            ("version 1", FileError::Network(_)) => true,
            _ => false,
        };
        assert!(is_right, "{}: {error}", entry["why"]);
    }
}

#[test]
fn a_snapshot_that_is_cut_anywhere_is_truncated() {
    let file = bytes(&VECTORS["snapshot"]);
    for length in (4..file.len()).step_by(7) {
        let error = verify_file(&file[..length]).unwrap_err();
        assert!(matches!(error, FileError::Truncated), "{length}: {error}");
    }
}

#[test]
fn a_reader_of_one_form_refuses_the_other() {
    let (coinbase, header) = (bytes(&VECTORS["snapshot"]), data("snapshots/valid.dat"));
    for (file, form, other) in [
        (&coinbase, FORM, Form::Header),
        (&header, Form::Header, FORM),
    ] {
        assert!(form.read_snapshot_head(&file[..]).is_ok());
        let refused = other.read_snapshot_head(&file[..]);
        assert!(matches!(refused, Err(FileError::Form(found)) if found == form));
    }
    let refused = snapshot::verify_file(&coinbase[..]);
    assert!(matches!(refused, Err(FileError::Version(2))));

    let raw = bytes(&VECTORS["unspent_proof"]);
    assert!(coinproof::CoinProof::from_bytes(&raw).is_err());
    let proof = CoinProof::from_any_bytes(&raw).unwrap();
    assert_eq!(proof.verify_in(Form::Header), Err(ProofError::Form(FORM)));
}

#[test]
fn coin_proofs_pass_but_for_the_absence_of_the_blocks_own_reward() {
    let hash = TIP.anchor.as_ref().unwrap().block_hash();
    for (name, verdict) in [
        ("unspent_proof", Ok(hash)),
        ("absent_proof", Ok(hash)),
        ("refused_absent_proof", Err(ProofError::OwnReward)),
    ] {
        let raw = bytes(&VECTORS[name]);
        let proof = CoinProof::from_any_bytes(&raw).unwrap();
        assert_eq!(proof.verify_in(FORM), verdict, "{name}");
        assert_eq!(proof.to_bytes(), raw);
    }
}

#[test]
fn an_anchor_has_one_encoding() {
    let Block::Coinbase(block) = block(&list("blocks")[1]["hex"]) else {
        unreachable!("it was decoded in this form");
    };
    assert_eq!(block.txdata.len(), 1);
    let mut coinbase = block.txdata[0].clone();
    let encode = |coinbase: &bitcoin::Transaction| {
        bitcoin::consensus::serialize(&(block.header, coinbase.clone(), 0_u8))
    };
    coinbase.input[0].witness = bitcoin::Witness::from_slice(&[[0_u8; 32]]);
    assert!(FORM.read_anchor(&mut &encode(&coinbase)[..]).is_err());
    coinbase.input[0].witness.clear();
    let anchor = FORM.read_anchor(&mut &encode(&coinbase)[..]).unwrap();
    assert_eq!(anchor.to_bytes(), encode(&coinbase));
}
