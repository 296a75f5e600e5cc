//! The row that names the live and staged states.

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;

use super::{BadRecord, SetId, Take, decode};
use crate::consensus::{Anchor, BlockId, Form, Height};

/// A chain state. An anchor is None at height 0, and only there.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StateRecord {
    pub set: SetId,
    /// For a staged state: RPC may show it.
    pub shown: bool,
    pub coins: u64,
    pub first_held: Height,
    pub base_height: Height,
    pub base: Option<Anchor>,
    /// The last committing block.
    pub anchor_height: Height,
    pub anchor: Option<Anchor>,
    /// The tip, if plain blocks follow that one.
    pub plain_tip: Option<BlockId>,
}

impl StateRecord {
    pub const GENESIS: Self = Self {
        set: SetId(0),
        shown: false,
        coins: 0,
        first_held: Height::GENESIS,
        base_height: Height::GENESIS,
        base: None,
        anchor_height: Height::GENESIS,
        anchor: None,
        plain_tip: None,
    };

    pub fn tip_height(&self) -> Height {
        self.plain_tip.map_or(self.anchor_height, |tip| tip.height)
    }

    /// None at genesis.
    pub fn tip_hash(&self) -> Option<BlockHash> {
        let anchored = || self.anchor.as_ref().map(Anchor::block_hash);
        self.plain_tip.map(|tip| tip.hash).or_else(anchored)
    }

    fn write(&self, out: &mut Vec<u8>) {
        let flags = u8::from(self.shown) | u8::from(self.plain_tip.is_some()) << 1;
        out.extend([self.set.0, flags]);
        out.extend(self.coins.to_le_bytes());
        out.extend(self.first_held.to_u32().to_le_bytes());
        for (height, anchor) in [
            (self.base_height, &self.base),
            (self.anchor_height, &self.anchor),
        ] {
            out.extend(height.to_u32().to_le_bytes());
            out.extend(anchor.iter().flat_map(Anchor::to_bytes));
        }
        if let Some(BlockId { hash, height }) = self.plain_tip {
            out.extend(height.to_u32().to_le_bytes());
            out.extend(hash.as_byte_array());
        }
    }

    fn read(form: Form, input: &mut &[u8]) -> Option<Self> {
        let [set, flags @ 0..4] = input.array()? else {
            return None;
        };
        let (coins, first_held) = (input.u64()?, Height::new(input.u32()?));
        let mut block = || match Height::new(input.u32()?) {
            Height::GENESIS => Some((Height::GENESIS, None)),
            height => Some((height, Some(form.read_anchor(input).ok()?))),
        };
        let ((base_height, base), (anchor_height, anchor)) = (block()?, block()?);
        let plain_tip = match (flags >> 1, form) {
            (0, _) => None,
            (_, Form::Header) => return None,
            (_, Form::Coinbase) => Some(BlockId {
                height: Some(Height::new(input.u32()?)).filter(|it| *it > anchor_height)?,
                hash: BlockHash::from_byte_array(input.array()?),
            }),
        };
        (base_height <= anchor_height).then_some(Self {
            set: *SetId::ALL.get(usize::from(set))?,
            shown: flags & 1 == 1,
            coins,
            first_held,
            base_height,
            base,
            anchor_height,
            anchor,
            plain_tip,
        })
    }
}

/// Both states in one row, so that they swap in one step.
#[derive(Debug, PartialEq, Eq)]
pub struct States {
    pub live: StateRecord,
    pub staged: Option<StateRecord>,
}

impl States {
    fn records(&self) -> impl Iterator<Item = &StateRecord> {
        [&self.live].into_iter().chain(&self.staged)
    }

    /// Of each base and tip other than genesis.
    pub fn blocks(&self) -> impl Iterator<Item = BlockHash> {
        let ends = |it: &StateRecord| [it.base.as_ref().map(Anchor::block_hash), it.tip_hash()];
        self.records().flat_map(ends).flatten()
    }

    pub fn sets(&self) -> impl Iterator<Item = SetId> {
        self.records().map(|record| record.set)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.records().for_each(|record| record.write(&mut out));
        out
    }

    pub fn decode(form: Form, bytes: &[u8]) -> Result<Self, BadRecord> {
        decode("chain state", bytes, |input| {
            Some(Self {
                live: StateRecord::read(form, input)?,
                staged: input.optional(|input| StateRecord::read(form, input))?,
            })
        })
    }
}
