//! A liar is a real node whose messages are rewritten on their way in and out.

use std::collections::HashMap;
use std::time::Duration;

use bitcoin::block::Header;
use bitcoin::hashes::Hash;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Amount, BlockHash, ScriptBuf, Transaction, TxMerkleNode, TxOut};
use secureprune_accumulator::{Element, Transition};
use secureprune_bitcoin::coinbase;
use secureprune_bitcoin::form::{Block, FileHead, Manifest};
use secureprune_bitcoin::message::{Message, Offer, SnapList};
use secureprune_bitcoin::snapshot::{ChunkInfo, ManifestHash};

use super::false_holder::FalseHolder;
use super::host::PEER_TIMEOUT;
use crate::engine::Engine;
use crate::engine::miner::{self, BlockContents};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lie {
    SpoiledProofs,
    MutatedBlocks,
    WithheldBlocks,
    /// `notfound` for the blocks that it claims.
    DeniedBlocks,
    /// Each block and chunk comes just before it would be late.
    Drip,
    /// Only its manifests' last chunks are false, and each list that it sends has new ones.
    FalseManifests,
    /// It withdraws each false manifest for the next when it is asked for a chunk.
    EndlessManifests,
    JunkProof,
    WrongChunks,
    FalseHints,
    WithheldLastChunk,
    HugeSnapshots,
    HighSnapshots,
    /// Headers with no blocks on top of its tip, which make its snapshots look confirmed.
    BareHeaders,
    /// A longer fork from genesis, with no blocks.
    BareFork,
    /// Bare headers on a block with a wrong accumulator.
    WrongAccumulator,
    /// Bare headers on a block that pays its miner too much.
    InvalidBlock,
    /// It takes no block from others, so that its chain and snapshots are its own.
    OwnChain,
    /// It hangs up about once a second, and comes straight back.
    Restless,
}

impl Lie {
    pub const ALL: [Self; 19] = [
        Self::SpoiledProofs,
        Self::MutatedBlocks,
        Self::WithheldBlocks,
        Self::DeniedBlocks,
        Self::Drip,
        Self::FalseManifests,
        Self::EndlessManifests,
        Self::JunkProof,
        Self::WrongChunks,
        Self::FalseHints,
        Self::WithheldLastChunk,
        Self::HugeSnapshots,
        Self::HighSnapshots,
        Self::BareHeaders,
        Self::BareFork,
        Self::WrongAccumulator,
        Self::InvalidBlock,
        Self::OwnChain,
        Self::Restless,
    ];
}

pub struct Liar {
    pub lies: Vec<Lie>,
    pub false_holder: Option<FalseHolder>,
    /// How many headers it makes up.
    bare_headers: u32,
    /// The last list of the node within.
    list: SnapList,
    forgeries: HashMap<ManifestHash, Forgery>,
    bad_blocks: HashMap<BlockHash, Vec<u8>>,
    /// The chain that it shows, and the true tip for which that was made.
    shown: Option<(BlockHash, Vec<Header>)>,
}

struct Forgery {
    manifest: Manifest,
    original: ManifestHash,
    last_chunk: Vec<u8>,
}

impl Liar {
    pub fn new(lies: Vec<Lie>, bare_headers: u32) -> Self {
        Self {
            lies,
            false_holder: None,
            bare_headers,
            list: SnapList::default(),
            forgeries: HashMap::new(),
            bad_blocks: HashMap::new(),
            shown: None,
        }
    }

    pub fn tells(&self, lie: Lie) -> bool {
        self.lies.contains(&lie)
    }

    pub fn pause_before(&self, message: &Message) -> Duration {
        match message {
            Message::Block(_) | Message::Chunk { .. } if self.tells(Lie::Drip) => {
                PEER_TIMEOUT * 9 / 10
            }
            _ => Duration::ZERO,
        }
    }

    /// Its own replies to `message`, if the node within is not to see it.
    pub fn answer(&mut self, engine: &Engine, message: &Message) -> Option<Vec<Message>> {
        if let Some(holder) = &self.false_holder {
            return holder.answer(engine, message);
        }
        match message {
            Message::Headers(_) | Message::Inv(_) if self.tells(Lie::OwnChain) => Some(Vec::new()),
            Message::GetData(items) => {
                let bad_block = |item: &Inventory| match item {
                    Inventory::WitnessBlock(hash) => self.bad_blocks.get(hash).cloned(),
                    _ => None,
                };
                Some(vec![Message::Block(bad_block(items.first()?)?)])
            }
            Message::GetManifest(hash) => Some(vec![Message::AnyManifest(Box::new(FileHead {
                manifest: self.forgeries.get(hash)?.manifest.clone(),
                proof: Element::GENERATOR,
            }))]),
            &Message::GetChunk { manifest, index } => {
                let forgery = self.forgeries.get(&manifest)?;
                if self.tells(Lie::EndlessManifests) {
                    let list = self.distort_list(engine, self.list.clone());
                    return Some(vec![list, Message::NoSnapshot(manifest)]);
                }
                let bytes = match index as usize + 1 == forgery.manifest.chunks.len() {
                    true => forgery.last_chunk.clone(),
                    false => {
                        engine.serve_chunk(&engine.served_snapshot(forgery.original)?, index)?
                    }
                };
                Some(vec![Message::Chunk {
                    manifest,
                    index,
                    bytes,
                }])
            }
            _ => None,
        }
    }

    /// What it sends in place of the true `message`.
    pub fn distort(&mut self, engine: &Engine, mut message: Message) -> Option<Message> {
        let makes_up_headers = [
            Lie::BareHeaders,
            Lie::BareFork,
            Lie::WrongAccumulator,
            Lie::InvalidBlock,
        ]
        .iter()
        .any(|lie| self.tells(*lie));
        let form = engine.chain.params().form;
        match &mut message {
            Message::CmpctBlock(_) | Message::BlockTxn(_) if self.tells(Lie::WithheldBlocks) => {
                return None;
            }
            Message::CmpctBlock(block) if self.tells(Lie::MutatedBlocks) => {
                block.prefilled_txs[0].tx.version.0 ^= 1;
            }
            Message::CmpctBlock(block) if self.tells(Lie::DeniedBlocks) => {
                let item = Inventory::CompactBlock(block.header.block_hash());
                return Some(Message::NotFound(vec![item]));
            }
            Message::Block(_) | Message::NotFound(_) if self.tells(Lie::WithheldBlocks) => {
                return None;
            }
            Message::Block(bytes) if self.tells(Lie::DeniedBlocks) => {
                let item = Inventory::WitnessBlock(form.peek_header(bytes)?.block_hash());
                return Some(Message::NotFound(vec![item]));
            }
            Message::Block(bytes) if self.tells(Lie::SpoiledProofs) => {
                let mut block = form.decode_block(bytes).ok()?;
                match &mut block {
                    Block::Header(block) => block.proofs.intermediate = Element::ONE,
                    Block::Coinbase(block) => falsify_commitment(&mut block.txdata[0]),
                }
                *bytes = block.to_bytes();
            }
            // The last byte is part of a lock time.
            Message::Block(bytes) if self.tells(Lie::MutatedBlocks) => *bytes.last_mut()? ^= 1,
            Message::AnyManifest(head) if self.tells(Lie::JunkProof) => {
                head.proof = Element::GENERATOR;
            }
            Message::Hints { hints, .. } if self.tells(Lie::FalseHints) => *hints.last_mut()? ^= 2,
            Message::Chunk { bytes, .. } if self.tells(Lie::WrongChunks) => bytes[0] ^= 1,
            Message::Chunk {
                manifest, index, ..
            } if self.tells(Lie::WithheldLastChunk) => {
                let count = engine.served_snapshot(*manifest)?.chunk_count();
                return (*index + 1 < count).then_some(message);
            }
            Message::SnapList(_) if self.false_holder.is_some() => return None,
            Message::SnapList(list) => return Some(self.distort_list(engine, list.clone())),
            Message::Headers(headers) if makes_up_headers => *headers = self.shown_chain(engine),
            Message::Inv(items) if makes_up_headers && matches!(items[0], Inventory::Block(_)) => {
                return Some(Message::Headers(self.shown_chain(engine)));
            }
            _ => {}
        }
        Some(message)
    }

    fn distort_list(&mut self, engine: &Engine, mut list: SnapList) -> Message {
        self.list = list.clone();
        for offer in &mut list.offers {
            if self.tells(Lie::FalseManifests) || self.tells(Lie::EndlessManifests) {
                offer.manifest = self.forge(engine, offer).unwrap_or(offer.manifest);
            }
            if self.tells(Lie::HugeSnapshots) {
                offer.bytes = u64::MAX;
            }
            if self.tells(Lie::HighSnapshots) {
                offer.height = u32::MAX;
            }
        }
        if self.tells(Lie::BareFork) {
            list.first_block = 0;
        }
        Message::SnapList(list)
    }

    /// Changes the last coin's script, so that only the proof can show the lie.
    fn forge(&mut self, engine: &Engine, offer: &Offer) -> Option<ManifestHash> {
        let snapshot = engine.served_snapshot(offer.manifest)?;
        let mut last_chunk =
            engine.serve_chunk(&snapshot, snapshot.chunk_count().checked_sub(1)?)?;
        let serial = (self.forgeries.len() as u32 + 1).to_le_bytes();
        let place = last_chunk.len() - 8;
        (last_chunk[place..].iter_mut().zip(serial)).for_each(|(byte, mask)| *byte ^= mask);
        let mut manifest = snapshot.manifest.clone();
        *manifest.chunks.last_mut()? = ChunkInfo::of(&last_chunk);
        let hash = manifest.hash();
        let forgery = Forgery {
            manifest,
            original: offer.manifest,
            last_chunk,
        };
        self.forgeries.insert(hash, forgery);
        Some(hash)
    }

    /// Every header of the chain that it claims.
    fn shown_chain(&mut self, engine: &Engine) -> Vec<Header> {
        let index = engine.chain.read();
        let tip = index.tip_of(index.live());
        let (hash, length) = (tip.hash, tip.height + self.bare_headers);
        if let Some((_, chain)) = self.shown.as_ref().filter(|(tip, _)| *tip == hash) {
            return chain.clone();
        }
        let mut chain: Vec<_> = index.headers.ancestors(tip).map(|e| e.header).collect();
        drop(index);
        chain.reverse();
        if self.tells(Lie::BareFork) {
            chain.truncate(1);
        } else {
            chain.extend(self.bad_block(engine));
        }
        while chain.len() <= length.to_u32() as usize {
            let parent = chain[chain.len() - 1];
            let mut header = Header {
                version: bitcoin::block::Version::NO_SOFT_FORK_SIGNALLING,
                prev_blockhash: parent.block_hash(),
                merkle_root: TxMerkleNode::all_zeros(),
                time: parent.time + 1,
                ..parent
            };
            grind(&mut header);
            chain.push(header);
        }
        chain.remove(0);
        self.shown = Some((hash, chain.clone()));
        chain
    }

    /// Mines one on its tip, if its lies call for that.
    fn bad_block(&mut self, engine: &Engine) -> Option<Header> {
        let is_invalid = self.tells(Lie::InvalidBlock);
        if !is_invalid && !self.tells(Lie::WrongAccumulator) {
            return None;
        }
        let contents = BlockContents::Given(ScriptBuf::new(), Vec::new());
        let mut block = miner::assemble(engine, &contents).ok()?.block;
        if is_invalid {
            block.coinbase_mut()?.output[0].value += Amount::ONE_SAT;
        }
        match &mut block {
            Block::Header(block) if is_invalid => {
                block.header.base.merkle_root = block.transactions[0].compute_txid().into();
            }
            Block::Header(block) => block.header.accumulator = Element::GENERATOR,
            Block::Coinbase(block) => {
                falsify_commitment(&mut block.txdata[0]);
                block.header.merkle_root = block.txdata[0].compute_txid().into();
            }
        }
        let mut header = block.header();
        grind(&mut header);
        block.set_nonce(header.nonce);
        self.bad_blocks
            .insert(header.block_hash(), block.to_bytes());
        Some(header)
    }
}

fn falsify_commitment(coinbase: &mut Transaction) {
    let script_pubkey = coinbase::script(&Transition {
        intermediate: Element::ONE,
        accumulator: Element::ONE,
        delete_proof: Element::ONE,
        add_proof: Element::ONE,
    });
    coinbase.output.push(TxOut {
        value: Amount::ZERO,
        script_pubkey,
    });
}

fn grind(header: &mut Header) {
    while header.validate_pow(header.target()).is_err() {
        header.nonce += 1;
    }
}
