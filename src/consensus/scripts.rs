//! Script checks, by Bitcoin Core's own interpreter.

use bitcoin::consensus::serialize;
use bitcoin::{OutPoint, Transaction};
use rayon::prelude::*;
use secureprune_bitcoin::Coin;
pub use secureprune_script::Flags;
use secureprune_script::{ScriptError, SpentOutput, Verifier};
use sha2::{Digest, Sha256};

use super::params::Activation;
use super::recent::Recent;
use super::{Height, ScriptFailure};

/// A transaction with more inputs than this has them checked on all cores.
const PARALLEL_INPUTS: usize = 8;

impl Activation {
    /// The script rules of the block at `height` (Core's `GetBlockScriptFlags`).
    pub fn script_flags(&self, height: Height) -> Flags {
        let forks = [
            (self.bip66, Flags::DERSIG),
            (self.bip65, Flags::CHECKLOCKTIMEVERIFY),
            (self.csv, Flags::CHECKSEQUENCEVERIFY),
            (self.segwit, Flags::NULLDUMMY),
        ];
        let later = forks.into_iter().filter(|(from, _)| height < *from);
        later.fold(Flags::CONSENSUS, |flags, (_, flag)| flags.without(flag))
    }
}

/// Remembers the transactions whose scripts passed, so that a block skips what the mempool checked.
///
/// Each check takes the coins that the transaction spends, and the consensus flags of the block
/// that it is in or is meant for.
#[derive(Default)]
pub struct ScriptCache {
    passes: Recent<Rules>,
}

/// What a check asks of the scripts.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Rules {
    #[default]
    Consensus,
    ConsensusAndPolicy,
}

/// A hash of all that the interpreter is given.
///
/// A wtxid would not do. An outpoint fixes its output only in a true coin set, and a provisional
/// snapshot can put any output there.
type Key = [u8; 32];

fn key(flags: Flags, transaction: &[u8], spent: &[Coin]) -> Key {
    let mut hasher = Sha256::new_with_prefix(flags.bits().to_le_bytes());
    hasher.update(transaction.len().to_le_bytes());
    hasher.update(transaction);
    for coin in spent {
        hasher.update(serialize(&coin.output));
    }
    hasher.finalize().into()
}

impl ScriptCache {
    /// The mempool's check: Core's `PolicyScriptChecks`, then its `ConsensusScriptChecks`.
    ///
    /// Each policy flag is meant only to refuse more, but a bug has let one accept more. A block
    /// will rely on this pass, so the scripts run under `flags` alone too. That costs little,
    /// because no signature is verified twice.
    pub fn verify_standard(
        &self,
        tx: &Transaction,
        spent: &[Coin],
        flags: Flags,
    ) -> Result<(), Box<ScriptFailure>> {
        self.remember(tx, spent, flags, Rules::ConsensusAndPolicy)
    }

    /// Checks the consensus rules alone, and remembers a pass.
    pub fn verify(
        &self,
        tx: &Transaction,
        spent: &[Coin],
        flags: Flags,
    ) -> Result<(), Box<ScriptFailure>> {
        self.remember(tx, spent, flags, Rules::Consensus)
    }

    /// Like [`Self::verify`], for a transaction in a block, which is unlikely to come again.
    pub fn verify_once(
        &self,
        tx: &Transaction,
        spent: &[Coin],
        flags: Flags,
    ) -> Result<(), Box<ScriptFailure>> {
        self.check(tx, spent, flags, Rules::Consensus).map(drop)
    }

    fn remember(
        &self,
        tx: &Transaction,
        spent: &[Coin],
        flags: Flags,
        rules: Rules,
    ) -> Result<(), Box<ScriptFailure>> {
        let (key, passed) = self.check(tx, spent, flags, rules)?;
        self.passes.insert(key, passed);
        Ok(())
    }

    /// Returns the strictest rules that `tx` is known to pass, and the key to keep that under.
    fn check(
        &self,
        tx: &Transaction,
        spent: &[Coin],
        flags: Flags,
        rules: Rules,
    ) -> Result<(Key, Rules), Box<ScriptFailure>> {
        let bytes = serialize(tx);
        let key = key(flags, &bytes, spent);
        if let Some(passed) = self.passes.get(&key).filter(|passed| *passed >= rules) {
            return Ok((key, passed));
        }
        interpret(&bytes, spent, flags, rules)
            .map_err(|(input, error)| failure(tx, input, error))?;
        Ok((key, rules))
    }
}

fn failure(tx: &Transaction, input: usize, error: ScriptError) -> Box<ScriptFailure> {
    Box::new(ScriptFailure {
        message: error.to_string(),
        input,
        txid: tx.compute_txid(),
        wtxid: tx.compute_wtxid(),
        outpoint: (tx.input.get(input)).map_or(OutPoint::null(), |input| input.previous_output),
    })
}

/// Runs the scripts of the serialised transaction; the error is the first input that fails.
fn interpret(
    bytes: &[u8],
    spent: &[Coin],
    flags: Flags,
    rules: Rules,
) -> Result<(), (usize, ScriptError)> {
    let outputs = spent.iter().map(|coin| SpentOutput {
        value: coin.output.value.to_sat(),
        script_pubkey: coin.output.script_pubkey.as_bytes(),
    });
    let verifier = Verifier::new(bytes, outputs).map_err(|error| (0, error))?;

    let fault = |input| {
        let verdict = match rules {
            Rules::Consensus => verifier.verify(input, flags),
            Rules::ConsensusAndPolicy => verifier.verify_both(input, Flags::standard(), flags),
        };
        verdict.err().map(|error| (input, error))
    };
    let failed = if spent.len() > PARALLEL_INPUTS {
        (0..spent.len()).into_par_iter().find_map_first(fault)
    } else {
        (0..spent.len()).find_map(fault)
    };
    failed.map_or(Ok(()), Err)
}

#[cfg(test)]
mod tests {
    use bitcoin::{Amount, TxIn, TxOut, absolute, transaction};

    use super::*;

    const ALL: Flags = Flags::CONSENSUS;
    const OP_TRUE: &[u8] = &[0x51];
    const OP_FALSE: &[u8] = &[0x00];
    /// `OP_NOP4 OP_TRUE`, which only policy refuses.
    const UPGRADABLE: &[u8] = &[0xb3, 0x51];

    /// A transaction that offers nothing to each of `scripts`, and its coins.
    fn spend(scripts: &[&[u8]]) -> (Transaction, Vec<Coin>) {
        let coin = |(vout, script): (u32, &&[u8])| Coin {
            outpoint: OutPoint {
                vout,
                ..OutPoint::null()
            },
            height: 1,
            is_coinbase: false,
            output: TxOut {
                value: Amount::ONE_BTC,
                script_pubkey: script.to_vec().into(),
            },
        };
        let spent: Vec<Coin> = (0..).zip(scripts).map(coin).collect();
        let input = |coin: &Coin| TxIn {
            previous_output: coin.outpoint,
            ..TxIn::default()
        };
        let tx = Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: spent.iter().map(input).collect(),
            output: Vec::new(),
        };
        (tx, spent)
    }

    #[test]
    fn the_first_failing_input_is_named_and_a_failure_is_not_cached() {
        let (mut scripts, cache) = ([OP_TRUE; 20], ScriptCache::default());
        (scripts[7], scripts[19]) = (OP_FALSE, OP_FALSE);
        let (tx, spent) = spend(&scripts);
        let failure = cache.verify(&tx, &spent, ALL).unwrap_err();
        assert_eq!((failure.input, failure.outpoint), (7, spent[7].outpoint));
        assert_eq!(cache.verify_once(&tx, &spent, ALL), Err(failure));
    }

    #[test]
    fn a_pass_holds_only_for_the_outputs_that_were_spent() {
        let ((tx, open), (_, locked)) = (spend(&[OP_TRUE]), spend(&[OP_FALSE]));
        let cache = ScriptCache::default();
        assert_eq!(cache.verify_standard(&tx, &open, ALL), Ok(()));
        assert!(cache.verify_standard(&tx, &locked, ALL).is_err());
        assert!(cache.verify_once(&tx, &locked, ALL).is_err());
    }

    #[test]
    fn a_pass_holds_only_for_its_flags() {
        // `OP_TRUE OP_CHECKLOCKTIMEVERIFY`, which the lock time of zero does not meet.
        let ((tx, spent), cache) = (spend(&[&[0x51, 0xb1]]), ScriptCache::default());
        let earlier = ALL.without(Flags::CHECKLOCKTIMEVERIFY);
        assert_eq!(cache.verify(&tx, &spent, earlier), Ok(()));
        assert!(cache.verify_once(&tx, &spent, ALL).is_err());
    }

    #[test]
    fn a_consensus_pass_does_not_stand_for_policy() {
        let ((tx, spent), cache) = (spend(&[OP_TRUE, UPGRADABLE]), ScriptCache::default());
        assert_eq!(cache.verify(&tx, &spent, ALL), Ok(()));
        assert_eq!(
            cache.verify_standard(&tx, &spent, ALL).unwrap_err().input,
            1
        );
        assert_eq!(cache.verify_once(&tx, &spent, ALL), Ok(()));
    }

    #[test]
    fn a_block_is_answered_from_the_mempools_pass() {
        let ((tx, spent), cache) = (spend(&[OP_TRUE]), ScriptCache::default());
        let known = || cache.check(&tx, &spent, ALL, Rules::Consensus).unwrap().1;
        assert!(known() == Rules::Consensus);
        cache.verify_standard(&tx, &spent, ALL).unwrap();
        // A run for the block could not have found this out.
        assert!(known() == Rules::ConsensusAndPolicy);
    }

    #[test]
    fn the_mempool_runs_the_consensus_flags_too() {
        let (tx, spent) = spend(&[OP_TRUE]);
        let verdict = ScriptCache::default().verify_standard(&tx, &spent, Flags::WITNESS);
        assert_eq!(
            verdict.unwrap_err().message,
            ScriptError::INCOHERENT_FLAGS.to_string()
        );
    }
}
