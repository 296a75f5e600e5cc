//! What a scripted peer holds, and how it answers.

use std::collections::HashMap;

use bitcoin::BlockHash;
use bitcoin::block::Header;
use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::Block;
use secureprune_bitcoin::message::{MAX_HEADERS, Message, SnapList};
use secureprune_bitcoin::snapshot::ManifestHash;

use crate::forge::{Chain, Snapshot, bare_headers};

type Filter = Box<dyn FnMut(&Message) -> bool + Send>;
type Hook = Box<dyn FnMut(&mut Script, &Message) + Send>;

/// By default, a peer that has only the genesis block.
#[derive(Default)]
pub struct Script {
    pub headers: Vec<Header>,
    /// From height 1. It ignores requests for the blocks of later headers.
    pub blocks: Vec<Block>,
    /// The same, in the coinbase form.
    plain: Vec<bitcoin::Block>,
    /// What it says that it holds.
    pub list: SnapList,
    /// What it does hold.
    pub snapshots: Vec<Snapshot>,
    /// By block. With none for a block it ignores `gethints`, as a node that lacks the message does.
    pub hints: HashMap<BlockHash, Vec<u16>>,
    filter: Option<Filter>,
    hook: Option<Hook>,
}

impl Script {
    /// A peer with every block, and no snapshot.
    pub fn archive(chain: &Chain) -> Self {
        Self {
            headers: chain.headers(),
            blocks: chain.blocks.clone(),
            ..Self::default()
        }
    }

    /// The same, in the coinbase form.
    pub fn plain(blocks: &[bitcoin::Block]) -> Self {
        Self {
            headers: blocks.iter().map(|block| block.header).collect(),
            plain: blocks.to_vec(),
            ..Self::default()
        }
    }

    /// A peer that has pruned the blocks below `snapshot`.
    pub fn pruned(chain: &Chain, snapshot: &Snapshot) -> Self {
        let mut script = Self::archive(chain).offering(snapshot);
        script.list.first_block = snapshot.manifest.height;
        script
    }

    /// Offers a newer snapshot as well.
    pub fn offering(mut self, snapshot: &Snapshot) -> Self {
        self.list.offers.insert(0, snapshot.offer());
        self.snapshots.push(snapshot.clone());
        self
    }

    /// Answers `gethints` for the blocks of `chain`.
    pub fn hinting(mut self, chain: &Chain) -> Self {
        let hints = |height| (chain.hash(height), chain.hints(height));
        self.hints.extend((1..=chain.height()).map(hints));
        self
    }

    /// Claims a longer chain than it has blocks for.
    pub fn with_bare_headers_to(mut self, height: u32) -> Self {
        let (tip, count) = (self.headers.last(), height - self.headers.len() as u32);
        self.headers.extend(bare_headers(tip.copied(), count, 0));
        self
    }

    /// Keeps back the answers that `filter` picks.
    pub fn withholding(mut self, filter: impl FnMut(&Message) -> bool + Send + 'static) -> Self {
        self.filter = Some(Box::new(filter));
        self
    }

    /// Lets `hook` change the script before it answers each request.
    pub fn on_request(mut self, hook: impl FnMut(&mut Self, &Message) + Send + 'static) -> Self {
        self.hook = Some(Box::new(hook));
        self
    }

    /// The answers to send, and those to keep back. A list that the hook changed follows them.
    pub fn answer(&mut self, request: &Message) -> (Vec<Message>, Vec<Message>) {
        let before = self.list.clone();
        if let Some(mut hook) = self.hook.take() {
            hook(self, request);
            self.hook = Some(hook);
        }
        let news = (self.list != before).then(|| Message::SnapList(self.list.clone()));
        let answers = self.plain_answers(request).into_iter().chain(news);
        answers.partition(|answer| !self.filter.as_mut().is_some_and(|filter| filter(answer)))
    }

    fn plain_answers(&self, request: &Message) -> Vec<Message> {
        vec![match *request {
            Message::Ping(nonce) => Message::Pong(nonce),
            Message::GetSnapList => Message::SnapList(self.list.clone()),
            Message::GetHeaders(ref request) => {
                let is_known = |it: &Header| request.locator_hashes.contains(&it.block_hash());
                let start = self.headers.iter().rposition(is_known).map_or(0, |i| i + 1);
                let headers = self.headers[start..].iter().take(MAX_HEADERS);
                Message::Headers(headers.copied().collect())
            }
            Message::GetData(ref items) => {
                return items.iter().filter_map(|item| self.block(*item)).collect();
            }
            Message::GetHints(ref blocks) => {
                let answer = |&block| {
                    let hints = self.hints.get(&block)?.clone();
                    Some(Message::Hints { block, hints })
                };
                return blocks.iter().filter_map(answer).collect();
            }
            Message::GetManifest(hash) => self.about(hash, |snapshot| Message::Manifest {
                manifest: snapshot.manifest.clone().into(),
                proof: snapshot.proof.into(),
            }),
            Message::GetChunk { manifest, index } => {
                self.about(manifest, |snapshot| Message::Chunk {
                    manifest,
                    index,
                    bytes: snapshot.chunks[index as usize].clone(),
                })
            }
            _ => return Vec::new(),
        }]
    }

    fn block(&self, item: Inventory) -> Option<Message> {
        let (Inventory::Block(hash) | Inventory::WitnessBlock(hash)) = item else {
            return None;
        };
        let place = self.headers.iter().position(|it| it.block_hash() == hash)?;
        if place as u32 + 1 < self.list.first_block {
            return Some(Message::NotFound(vec![item]));
        }
        let plain = self.plain.get(place).map(crate::plain::whole);
        plain.or_else(|| Some(Message::Block(self.blocks.get(place)?.to_bytes())))
    }

    fn about(&self, hash: ManifestHash, answer: impl FnOnce(&Snapshot) -> Message) -> Message {
        let held = self.snapshots.iter().find(|it| it.manifest.hash() == hash);
        held.map_or(Message::NoSnapshot(hash), answer)
    }
}
