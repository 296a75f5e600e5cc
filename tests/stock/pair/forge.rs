//! Blocks that no node would make, in both forms, for `submitblock`.

use bitcoin::block::{Header, Version};
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::hashes::Hash;
use bitcoin::opcodes::OP_0;
use bitcoin::{Block, CompactTarget, OutPoint, ScriptBuf, Transaction, TxMerkleNode, Witness};
use secureprune_bitcoin::accumulator::poe::{self, Tag};
use secureprune_bitcoin::transition::Changes;
use secureprune_bitcoin::{self as extended, Coin, subsidy};
use secureprune_regtest::{Value, json};

use super::spend::{open_address, pay, spend};
use super::{Pair, ask};

const WITNESS_NONCE: [u8; 32] = [0; 32];

/// Brings the witness commitment, the coinbase's last output, and the merkle root up to date.
pub fn seal(block: &mut Block) {
    let root = block.witness_root().unwrap();
    let commitment = Block::compute_witness_commitment(&root, &WITNESS_NONCE);
    let prefix = [0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed];
    let script = [&prefix[..], commitment.as_byte_array()].concat();
    *block.txdata[0].output.last_mut().unwrap() = pay(0, script.into());
    set_root(block);
}

pub fn set_root(block: &mut Block) {
    let root = block.compute_merkle_root();
    block.header.merkle_root = root.unwrap_or(TxMerkleNode::all_zeros());
}

/// The first nonce with which `header` meets its target, or misses it.
pub fn grind(mut header: Header, meets: bool) -> Header {
    while header.validate_pow(header.target()).is_ok() != meets {
        header.nonce += 1;
    }
    header
}

impl Pair {
    /// The next block in Bitcoin's form, with a coinbase that takes the subsidy alone.
    pub fn draft(&mut self, transactions: &[Transaction]) -> Block {
        self.wait(1);
        let height = self.height() + 1;
        let mut coinbase = spend(&[(OutPoint::null(), subsidy(height).to_sat())], 1, 0);
        let script = ScriptBuf::builder().push_int(height.into());
        coinbase.input[0].script_sig = script.push_opcode(OP_0).into_script();
        coinbase.input[0].witness = Witness::from_slice(&[WITNESS_NONCE]);
        coinbase.output.push(pay(0, ScriptBuf::new()));
        let mut block = Block {
            header: Header {
                version: Version::NO_SOFT_FORK_SIGNALLING,
                prev_blockhash: self.tip(),
                merkle_root: TxMerkleNode::all_zeros(),
                time: self.now.max(self.median_time() + 1),
                bits: CompactTarget::from_consensus(0x207f_ffff),
                nonce: 0,
            },
            txdata: [&[coinbase], transactions].concat(),
        };
        seal(&mut block);
        block
    }

    pub fn median_time(&self) -> u32 {
        let info = ask(&self.ours, "getblockchaininfo", json!([])).unwrap();
        info["mediantime"].as_u64().unwrap() as u32
    }

    /// Gives `block` an accumulator and proofs, which are true if its spends are valid at the tip.
    fn extend(&self, block: &Block) -> extended::Block {
        let assemble = |transactions: &[Transaction]| {
            let texts: Vec<_> = transactions.iter().map(serialize_hex).collect();
            let params = json!([open_address(), texts, false]);
            ask(&self.ours, "generateblock", params)
        };
        // The deletion does not depend on the coinbase, so the node's own miner can prove it.
        let made = assemble(block.txdata.get(1..).unwrap_or_default()).or_else(|_| assemble(&[]));
        let bytes = hex::decode(made.unwrap()["hex"].as_str().unwrap()).unwrap();
        let mut forged = extended::Block::from_bytes(&bytes).unwrap();
        forged.header.base = block.header;
        forged.transactions.clone_from(&block.txdata);

        let changes = Changes::of(&block.txdata, &forged.compute_txids(), self.height() + 1);
        let (primes, base) = (Coin::primes(&changes.created), forged.proofs.intermediate);
        forged.header.accumulator = base.pow(&primes);
        forged.proofs.add = poe::prove(Tag::Add, &base, &forged.header.accumulator, &primes);
        forged
    }

    /// `block` as each node takes it, with a hash that `meets` the target or does not.
    pub fn forms(&mut self, block: &Block, meets: bool) -> (extended::Block, Block) {
        let (mut ours, mut core) = (self.extend(block), block.clone());
        ours.header.base.nonce = grind(ours.header.pow_header(), meets).nonce;
        if let Some(parent) = self.twins.get(&block.header.prev_blockhash.to_string()) {
            core.header.prev_blockhash = parent.parse().unwrap();
        }
        core.header = grind(core.header, meets);
        self.twin(ours.block_hash(), core.block_hash());
        (ours, core)
    }

    /// Calls `method` with each node's own hex, and compares the answers.
    #[track_caller]
    pub fn hand_over(&mut self, method: &str, ours: String, core: String) -> Value {
        self.twin(&ours, core);
        let answer = self.same(method, json!([ours]));
        self.twins.remove(&ours);
        answer
    }

    /// Core's verdict must start with `reason`, or be null where that is empty.
    #[track_caller]
    pub fn submit_forms(&mut self, (ours, core): &(extended::Block, Block), reason: &str) {
        let ours = hex::encode(ours.to_bytes());
        let verdict = self.hand_over("submitblock", ours, serialize_hex(core));
        let is_expected = match &verdict {
            Value::String(given) => !reason.is_empty() && given.starts_with(reason),
            other => reason.is_empty() && other.is_null(),
        };
        assert!(is_expected, "Core says {verdict}");
        self.same_state();
    }

    /// Asks for a verdict on `block` that changes nothing.
    #[track_caller]
    pub fn propose(&mut self, block: &Block, has_work: bool) {
        let (ours, core) = self.forms(block, has_work);
        let ours = hex::encode(ours.to_bytes());
        self.twin(&ours, serialize_hex(&core));
        self.same(
            "getblocktemplate",
            json!([{ "mode": "proposal", "data": ours }]),
        );
        self.twins.remove(&ours);
    }

    #[track_caller]
    pub fn submit(&mut self, block: &Block, reason: &str) {
        let forms = self.forms(block, true);
        self.submit_forms(&forms, reason);
    }

    /// Puts `transactions` in a block from outside and, if that is refused, to the miners too.
    #[track_caller]
    pub fn judge(&mut self, transactions: &[Transaction], reason: &str) {
        let block = self.draft(transactions);
        self.submit(&block, reason);
        if !reason.is_empty() {
            self.try_include(transactions);
        }
    }
}
