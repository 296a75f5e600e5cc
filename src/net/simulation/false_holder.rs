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
}

impl Fraud {
    pub const ALL: [Self; 7] = [
        Self::FalseBlocks,
        Self::FalseProofs,
        Self::ShortStripes,
        Self::Junk,
        Self::Denial,
        Self::Silence,
        Self::FalseCopies,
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
                let share = Some(self.share).filter(|_| self.fraud != Fraud::FalseCopies);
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
                let mut bytes = engine.chain.raw_block(*hash).unwrap()?;
                *bytes.last_mut()? ^= 1;
                vec![Message::Block(bytes)]
            }
            _ => return None,
        })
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
            let mut bytes = engine.chain.raw_block(entry.hash).unwrap()?;
            match (self.fraud, params.form.decode_block(&bytes).unwrap()) {
                (Fraud::FalseProofs, Block::Header(mut block)) => {
                    block.proofs.add = Element::GENERATOR;
                    block.proofs.intermediate = Element::ONE;
                    bytes = block.to_bytes();
                }
                (Fraud::FalseBlocks, _) => *bytes.last_mut()? ^= 1,
                (Fraud::Junk, _) => bytes.extend(self.share.index().to_le_bytes()),
                _ => {}
            }
            assert!(stripe.push(&bytes));
        }
        stripe.piece(self.share)
    }
}
