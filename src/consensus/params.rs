//! What sets one chain apart from another: Bitcoin Core's `CChainParams`.

use std::num::NonZeroU32;

use bitcoin::block::Header;
use bitcoin::constants::genesis_block;
use bitcoin::p2p::Magic;
use bitcoin::{Amount, CompactTarget, Network, Target};
use secureprune_bitcoin::history::{EPOCH_LENGTH, Epoch};

use super::{Form, Height};

/// The parameters of a chain. The rules, the chain and the peers take theirs from here.
#[derive(Debug, Clone)]
pub struct Params {
    /// How every peer message starts.
    pub magic: Magic,
    /// It has no accumulator, and its output is no coin.
    pub genesis: bitcoin::Block,
    pub form: Form,
    pub activation: Activation,
    pub deployments: &'static [Deployment],
    /// The blocks over which the signals for an unknown soft fork are counted.
    pub signal_period: u32,
    /// The new money that the block at a height may claim (Core's `GetBlockSubsidy`).
    pub subsidy: fn(Height) -> Amount,
    /// The easiest target allowed (Core's `powLimit`).
    pub pow_limit: Target,
    pub next_target: NextTarget,
    /// The blocks that go into one coded share.
    pub epoch_length: NonZeroU32,
}

/// The target of a block, given its height, its time stamp, its parent, and the headers before that,
/// newest first (Core's `GetNextWorkRequired`).
pub type NextTarget = fn(Height, u32, &Header, &mut dyn Iterator<Item = &Header>) -> CompactTarget;

/// The height from which each soft fork holds (BIP90). As in Core, the scripts of P2SH, witness and
/// taproot outputs are checked at every height.
#[derive(Debug, Clone, Copy)]
pub struct Activation {
    /// The height in the coinbase.
    pub bip34: Height,
    /// Strict DER signatures.
    pub bip66: Height,
    /// `OP_CHECKLOCKTIMEVERIFY`.
    pub bip65: Height,
    /// Relative lock times, and lock times by the median time: BIP68, BIP112 and BIP113.
    pub csv: Height,
    /// Witnesses and their commitment in blocks (BIP141), and the empty dummy of a multisig (BIP147).
    pub segwit: Height,
}

/// A soft fork that miners signal for (BIP9). The node reports its state, and no rule depends on it.
#[derive(Debug, Clone, Copy)]
pub struct Deployment {
    pub name: &'static str,
    /// The bit of the block's version that signals.
    pub bit: u8,
    pub start: Start,
    /// The median time at which it fails, unless it has locked in.
    pub timeout: i64,
    pub min_activation_height: Height,
    /// It locks in once `threshold` blocks of one `period` signal.
    pub threshold: u32,
    pub period: u32,
}

#[derive(Debug, Clone, Copy)]
pub enum Start {
    AlwaysActive,
    /// Signals count from this median time.
    At(i64),
}

/// It changes no rule, and exists for tests of signalling.
const TEST_DUMMY: Deployment = Deployment {
    name: "testdummy",
    bit: 28,
    start: Start::At(0),
    timeout: i64::MAX,
    min_activation_height: Height::GENESIS,
    threshold: 108,
    period: 144,
};

/// Core lists it up to release 31, and LND looks for it.
const TAPROOT: Deployment = Deployment {
    name: "taproot",
    bit: 2,
    start: Start::AlwaysActive,
    ..TEST_DUMMY
};

impl Params {
    /// Bitcoin's regtest (Core's `CRegTestParams`), with the accumulator in the header.
    pub fn regtest() -> Self {
        Self::regtest_in(Form::Header)
    }

    /// The same, with the accumulator where `form` has it.
    pub fn regtest_in(form: Form) -> Self {
        Self {
            magic: form.magic(),
            genesis: genesis_block(Network::Regtest),
            form,
            activation: Activation {
                bip34: Height::new(1),
                bip66: Height::new(1),
                bip65: Height::new(1),
                csv: Height::new(1),
                segwit: Height::GENESIS,
            },
            deployments: &[TEST_DUMMY, TAPROOT],
            signal_period: TEST_DUMMY.period,
            subsidy: |height| secureprune_bitcoin::subsidy(height.to_u32()),
            pow_limit: Target::MAX_ATTAINABLE_REGTEST,
            // Regtest never retargets.
            next_target: |_, _, parent, _| parent.bits,
            epoch_length: EPOCH_LENGTH,
        }
    }

    /// The epoch of the block at `height`.
    pub fn epoch(&self, height: Height) -> Epoch {
        Epoch::containing(height.to_u32(), self.epoch_length)
    }
}

impl Activation {
    /// Whether the block at `height` may have witnesses.
    pub fn has_segwit(&self, height: Height) -> bool {
        height >= self.segwit
    }

    /// Whether two coinbases can be equal, which BIP34 rules out only if it holds from the start.
    pub fn allows_equal_coinbases(&self) -> bool {
        self.bip34 > Height::new(1)
    }

    /// The lowest version of the block at `height`, if any. BIP34, BIP66 and BIP65 each raised it by one.
    pub fn min_version(&self, height: Height) -> Option<i32> {
        let forks = [(self.bip65, 4), (self.bip66, 3), (self.bip34, 2)];
        let mut active = forks.into_iter().filter(|(from, _)| height >= *from);
        active.next().map(|(_, version)| version)
    }
}
