//! Chains and snapshots made without a node, so that a test can get any part of them wrong.

use std::collections::HashSet;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use bitcoin::block::{Header as BareHeader, Version};
use bitcoin::constants::genesis_block;
use bitcoin::hashes::Hash;
use bitcoin::opcodes::OP_TRUE;
use bitcoin::script::Builder;
use bitcoin::{
    Amount, BlockHash, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness, absolute,
    merkle_tree, transaction,
};
use secureprune_bitcoin::accumulator::{Product, Prover};
use secureprune_bitcoin::message::Offer;
use secureprune_bitcoin::snapshot::{CHUNK_TARGET_SIZE, ChunkEncoder, ChunkInfo, Manifest};
use secureprune_bitcoin::transition::Changes;
use secureprune_bitcoin::{
    Block, Coin, Element, Header, HintedCoin, MAX_SCRIPT_SIZE, has_valid_work, subsidy,
};

/// What each coin of a forged block is worth, unless the test says otherwise.
pub const COIN_VALUE: Amount = Amount::from_sat(10_000_000);

static PROVER: LazyLock<Prover> = LazyLock::new(Prover::new);

/// The first block has height 1.
#[derive(Clone, Default)]
pub struct Chain {
    pub blocks: Vec<Block>,
    /// Every coin that was ever made.
    coins: Vec<HintedCoin>,
    /// Goes into each coinbase, so that rival chains differ.
    miner: u64,
}

impl Chain {
    pub fn height(&self) -> u32 {
        self.blocks.len() as u32
    }

    pub fn block(&self, height: u32) -> &Block {
        &self.blocks[height as usize - 1]
    }

    pub fn hash(&self, height: u32) -> BlockHash {
        self.block(height).block_hash()
    }

    pub fn headers(&self) -> Vec<BareHeader> {
        let headers = self.blocks.iter().map(|block| block.header.pow_header());
        headers.collect()
    }

    /// The hints of the coins that the block at `height` makes.
    pub fn hints(&self, height: u32) -> Vec<u16> {
        let coins = self.coins.iter().filter(|it| it.coin.height == height);
        coins.map(|coin| coin.hint).collect()
    }

    /// The chain as it was at `height`.
    pub fn until(&self, height: u32) -> Self {
        let coins = self.coins.iter().filter(|it| it.coin.height <= height);
        Self {
            blocks: self.blocks[..height as usize].to_vec(),
            coins: coins.cloned().collect(),
            miner: self.miner,
        }
    }

    /// The same, for another miner to go on from.
    pub fn fork(&self, height: u32) -> Self {
        static MINERS: AtomicU64 = AtomicU64::new(1);
        Self {
            miner: MINERS.fetch_add(1, Ordering::Relaxed),
            ..self.until(height)
        }
    }

    /// Adds blocks that each make one coin which anyone can spend.
    pub fn grow_to(self, height: u32) -> Self {
        (self.height()..height).fold(self, |chain, _| chain.pay(vec![open_output(COIN_VALUE)]))
    }

    /// Adds blocks whose coins each fill a chunk.
    pub fn fatten(self, blocks: u32) -> Self {
        let output = TxOut {
            value: COIN_VALUE,
            script_pubkey: vec![OP_TRUE.to_u8(); MAX_SCRIPT_SIZE].into(),
        };
        let outputs = vec![output; CHUNK_TARGET_SIZE.div_ceil(MAX_SCRIPT_SIZE)];
        (0..blocks).fold(self, |chain, _| chain.pay(outputs.clone()))
    }

    /// Adds an invalid block with true proofs: its coinbase takes too much.
    pub fn overpay(self) -> Self {
        let value = subsidy(self.height() + 1) + Amount::ONE_SAT;
        self.pay(vec![open_output(value)])
    }

    /// Adds a block with a wrong accumulator, which holds a coin that no transaction made. Later
    /// blocks and snapshots agree with it.
    pub fn counterfeit(self) -> Self {
        let outpoint = OutPoint::new(Hash::hash(b"counterfeit"), 0);
        self.counterfeit_at(outpoint, open_output(COIN_VALUE))
    }

    /// The same, with this coin.
    pub fn counterfeit_at(self, outpoint: OutPoint, output: TxOut) -> Self {
        let coin = Coin {
            outpoint,
            height: self.height() + 1,
            is_coinbase: false,
            output,
        };
        self.push(vec![open_output(COIN_VALUE)], Vec::new(), |coins| {
            coins.push(HintedCoin::new(coin));
        })
    }

    /// Adds a block whose coinbase has these outputs.
    pub fn pay(self, outputs: Vec<TxOut>) -> Self {
        self.push(outputs, Vec::new(), |_| ())
    }

    /// Adds a block with true proofs for these transactions, whatever their scripts say.
    pub fn confirm(self, transactions: Vec<Transaction>) -> Self {
        self.push(vec![open_output(COIN_VALUE)], transactions, |_| ())
    }

    /// Adds an invalid block whose accumulator has, for its coin, a factor that is not that coin's
    /// prime. Its proofs pass with that factor's hint, and only with that.
    pub fn misfactor(self) -> Self {
        self.push(vec![open_output(COIN_VALUE)], Vec::new(), |coins| {
            coins[0].hint += 2
        })
    }

    /// `bend` may change the new coins before they are accumulated.
    fn push(
        mut self,
        outputs: Vec<TxOut>,
        mut transactions: Vec<Transaction>,
        bend: impl FnOnce(&mut Vec<HintedCoin>),
    ) -> Self {
        let height = self.height() + 1;
        let script = Builder::new().push_int(height.into());
        let input = TxIn {
            script_sig: script.push_slice(self.miner.to_le_bytes()).into_script(),
            ..TxIn::default()
        };
        transactions.insert(0, transaction(input, outputs));
        if transactions.len() > 1 {
            commit_to_witnesses(&mut transactions);
        }
        let txids: Vec<_> = transactions.iter().map(Transaction::compute_txid).collect();
        let Changes { spent, created } = Changes::of(&transactions, &txids, height);
        let hints = Coin::primes(&created).into_iter().map(|prime| prime.hint());
        let coins = created.into_iter().zip(hints);
        let mut coins = Vec::from_iter(coins.map(|(coin, hint)| HintedCoin { coin, hint }));
        bend(&mut coins);
        let added: Vec<_> = coins.iter().map(HintedCoin::prime).collect();
        let find = |outpoint| self.coins.iter().find(|it| it.coin.outpoint == outpoint);
        let spent = Vec::from_iter(spent.into_iter().map(|it| find(it).unwrap().prime()));
        let mut set = (!spent.is_empty()).then(|| product(&self.coins_at(height - 1)));

        let parent = self.blocks.last().map(|block| block.header);
        let previous = parent.map_or(Element::GENERATOR, |parent| parent.accumulator);
        let step = PROVER
            .transition(set.as_mut(), &previous, &spent, &added)
            .unwrap();
        let mut header = Header {
            base: child_of(parent.map(|parent| parent.pow_header())),
            accumulator: step.accumulator,
        };
        header.base.merkle_root = merkle_tree::calculate_root(txids.into_iter())
            .unwrap()
            .into();
        while !has_valid_work(&header.pow_header()) {
            header.base.nonce += 1;
        }
        self.blocks.push(Block {
            header,
            proofs: step.into(),
            transactions,
        });
        self.coins.extend(coins);
        self
    }

    fn coins_at(&self, height: u32) -> Vec<HintedCoin> {
        let blocks = self.blocks[..height as usize].iter();
        let inputs = blocks
            .flat_map(|it| &it.transactions)
            .flat_map(|it| &it.input);
        let spent: HashSet<_> = inputs.map(|input| input.previous_output).collect();
        let coins = self.coins.iter().filter(|it| it.coin.height <= height);
        let coins = coins.filter(|it| !spent.contains(&it.coin.outpoint));
        coins.cloned().collect()
    }

    pub fn snapshot(&self, height: u32) -> Snapshot {
        self.snapshot_of(height, self.coins_at(height))
    }

    /// A well-formed snapshot of block `height` with other coins. It is smaller than the true one, so
    /// a joiner prefers it. Each `number` gives another.
    pub fn false_snapshot(&self, height: u32, number: u64) -> Snapshot {
        let mut coin = self.coins_at(height).pop().unwrap().coin;
        coin.output.value = Amount::from_sat(number);
        self.snapshot_of(height, vec![HintedCoin::new(coin)])
    }

    fn snapshot_of(&self, height: u32, mut coins: Vec<HintedCoin>) -> Snapshot {
        coins.sort_by_key(|it| (it.coin.outpoint.txid.to_byte_array(), it.coin.outpoint.vout));
        let mut encoder = ChunkEncoder::new();
        let full = coins.iter().filter_map(|coin| encoder.push(coin).unwrap());
        let mut chunks: Vec<_> = full.collect();
        chunks.extend(encoder.finish().unwrap());
        let manifest = Manifest {
            header: self.block(height).header,
            height,
            coins: coins.len() as u64,
            chunks: chunks.iter().map(|chunk| ChunkInfo::of(chunk)).collect(),
        };
        Snapshot {
            proof: manifest.prove(&PROVER, &product(&coins)),
            manifest,
            chunks,
        }
    }
}

fn product(coins: &[HintedCoin]) -> Product {
    coins.iter().map(HintedCoin::prime).collect()
}

/// Gives the coinbase, which comes first, the commitment of BIP141.
fn commit_to_witnesses(transactions: &mut [Transaction]) {
    let others = transactions[1..].iter().map(Transaction::compute_wtxid);
    let root = merkle_tree::calculate_root([Hash::all_zeros()].into_iter().chain(others));
    let commitment = bitcoin::Block::compute_witness_commitment(&root.unwrap().into(), &[0; 32]);
    let script = [&[0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed], &commitment[..]].concat();
    transactions[0].input[0].witness = Witness::from_slice(&[[0; 32]]);
    transactions[0].output.push(TxOut {
        value: Amount::ZERO,
        script_pubkey: script.into(),
    });
}

#[derive(Clone)]
pub struct Snapshot {
    pub manifest: Manifest,
    pub proof: Element,
    pub chunks: Vec<Vec<u8>>,
}

impl Snapshot {
    pub fn offer(&self) -> Offer {
        Offer {
            block_hash: self.manifest.header.block_hash(),
            height: self.manifest.height,
            manifest: self.manifest.hash(),
            bytes: self.manifest.total_bytes(),
        }
    }

    pub fn with_junk_proof(&self) -> Self {
        Self {
            proof: Element::GENERATOR,
            ..self.clone()
        }
    }
}

/// `count` headers that have no blocks, after `parent` or genesis. Each `number` gives others.
pub fn bare_headers(mut parent: Option<BareHeader>, count: u32, number: u32) -> Vec<BareHeader> {
    let next = |_| {
        let mut header = child_of(parent);
        header.merkle_root = Hash::hash(&number.to_le_bytes());
        while !has_valid_work(&header) {
            header.nonce += 1;
        }
        *parent.insert(header)
    };
    (0..count).map(next).collect()
}

fn child_of(parent: Option<BareHeader>) -> BareHeader {
    let parent = parent.unwrap_or_else(|| genesis_block(Network::Regtest).header);
    BareHeader {
        version: Version::NO_SOFT_FORK_SIGNALLING,
        prev_blockhash: parent.block_hash(),
        time: parent.time + 1,
        nonce: 0,
        ..parent
    }
}

/// An output that [`spend`] can spend.
pub fn open_output(value: Amount) -> TxOut {
    TxOut {
        value,
        script_pubkey: ScriptBuf::from(vec![OP_TRUE.to_u8()]).to_p2wsh(),
    }
}

/// Spends an [`open_output`] of `parent`.
pub fn spend(parent: &Transaction, vout: u32, outputs: Vec<TxOut>) -> Transaction {
    let input = TxIn {
        previous_output: OutPoint::new(parent.compute_txid(), vout),
        witness: Witness::from_slice(&[[OP_TRUE.to_u8()]]),
        ..TxIn::default()
    };
    transaction(input, outputs)
}

fn transaction(input: TxIn, output: Vec<TxOut>) -> Transaction {
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![input],
        output,
    }
}
