//! A liar that has every block, says that it has pruned them, and makes up its shares.

use bitcoin::BlockHash;
use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_accumulator::Element;
use secureprune_bitcoin::form::Block;
use secureprune_bitcoin::history::{Holding, Piece, ShareId, Stripe};
use secureprune_bitcoin::message::{Message, SnapList};

use crate::consensus::Height;
use crate::engine::Engine;

/// Liars with the same fraud and K agree on a root, unless it says otherwise.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fraud {
    FalseBlocks,
    /// True transactions with false proofs, which only validation shows.
    FalseProofs,
    /// True blocks, in stripes of one.
    ShortStripes,
    /// Each has a root of its own.
    Junk,
    Denial,
    Silence,
    /// It offers whole blocks, and mutates them.
    FalseCopies,
    /// It offers whole blocks, with false proofs.
    SpoiledCopies,
}

impl Fraud {
    pub const ALL: [Self; 8] = [
        Self::FalseBlocks,
        Self::FalseProofs,
        Self::ShortStripes,
        Self::Junk,
        Self::Denial,
        Self::Silence,
        Self::FalseCopies,
        Self::SpoiledCopies,
    ];
}

#[derive(Debug, Clone, Copy)]
pub struct FalseHolder {
    pub fraud: Fraud,
    pub share: ShareId,
}

impl FalseHolder {
    /// Its own replies to `message`, if the node within is not to see it.
    pub fn answer(&self, engine: &Engine, message: &Message) -> Option<Vec<Message>> {
        Some(match *message {
            Message::GetSnapList => {
                let (first, last, offers) = (1, u32::MAX, Vec::new());
                let share = Some(self.share)
                    .filter(|_| !matches!(self.fraud, Fraud::FalseCopies | Fraud::SpoiledCopies));
                vec![
                    Message::ShareList(vec![Holding { first, last, share }]),
                    Message::SnapList(SnapList {
                        first_block: last,
                        offers,
                    }),
                ]
            }
            Message::GetShare(_) if self.fraud == Fraud::Silence => Vec::new(),
            Message::GetShare(block) => {
                let piece = self.piece(engine, block).map(Box::new);
                vec![Message::Share { block, piece }]
            }
            Message::GetData(ref items) => {
                let Some(Inventory::WitnessBlock(hash)) = items.first() else {
                    return None;
                };
                vec![Message::Block(self.block(engine, *hash)?)]
            }
            _ => return None,
        })
    }

    fn block(&self, engine: &Engine, hash: BlockHash) -> Option<Vec<u8>> {
        let mut bytes = engine.chain.raw_block(hash).unwrap()?;
        match (
            self.fraud,
            engine.chain.params().form.decode_block(&bytes).unwrap(),
        ) {
            (Fraud::FalseProofs | Fraud::SpoiledCopies, Block::Header(mut block)) => {
                block.proofs.intermediate = Element::ONE;
                bytes = block.to_bytes();
            }
            (Fraud::FalseBlocks | Fraud::FalseCopies, _) => *bytes.last_mut()? ^= 1,
            (Fraud::Junk, _) => bytes.extend(self.share.index().to_le_bytes()),
            _ => {}
        }
        Some(bytes)
    }

    fn piece(&self, engine: &Engine, block: BlockHash) -> Option<Piece> {
        let (index, params) = (engine.chain.read(), engine.chain.params());
        let height = index.headers.get(block)?.height;
        let heights = match self.fraud {
            Fraud::Denial => return None,
            Fraud::ShortStripes => height.to_u32()..=height.to_u32(),
            _ => params.epoch(height).heights(),
        };
        let mut stripe = Stripe::new(params.form, *heights.start());
        for entry in heights.map_while(|height| index.at_height(Height::new(height))) {
            assert!(stripe.push(&self.block(engine, entry.hash)?));
        }
        stripe.piece(self.share)
    }
}
