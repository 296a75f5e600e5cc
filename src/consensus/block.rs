//! Rules for a block's transactions as a whole. The block is known not to be mutated.

use bitcoin::script::Builder;
use bitcoin::{Amount, Transaction, Txid, VarInt};
use secureprune_bitcoin::Coin;

use super::{
    BlockError, Height, MAX_BLOCK_SIGOPS_COST, MAX_BLOCK_WEIGHT, Params, TxError, locks, sigops,
    transaction,
};

/// Where and when a block stands.
#[derive(Debug, Clone, Copy)]
pub struct Position {
    pub height: Height,
    /// Its own time stamp.
    pub time: u32,
    /// The median time past of its parent.
    pub median_time: u32,
}

/// The checks that need no coins.
pub fn check(
    params: &Params,
    transactions: &[Transaction],
    txids: &[Txid],
    position: Position,
) -> Result<(), BlockError> {
    check_alone(transactions, txids)?;
    check_at(params, transactions, txids, position)
}

/// The bytes of a block in Bitcoin's form, with each transaction measured by `of`.
fn size(transactions: &[Transaction], of: fn(&Transaction) -> usize) -> u64 {
    let head = 80 + VarInt::from(transactions.len()).size();
    (head + transactions.iter().map(of).sum::<usize>()) as u64
}

/// The checks that need no chain: Core's `CheckBlock`.
pub fn check_alone(transactions: &[Transaction], txids: &[Txid]) -> Result<(), BlockError> {
    let (coinbase, others) = transactions.split_first().ok_or(BlockError::Length)?;
    if size(transactions, Transaction::base_size) * 4 > MAX_BLOCK_WEIGHT {
        return Err(BlockError::Length);
    }
    if !coinbase.is_coinbase() {
        return Err(BlockError::NoCoinbase);
    }
    if others.iter().any(Transaction::is_coinbase) {
        return Err(BlockError::SecondCoinbase);
    }
    for (tx, txid) in transactions.iter().zip(txids) {
        transaction::check(tx).map_err(|error| error.in_block(*txid))?;
    }
    match transactions.iter().map(sigops::legacy_cost).sum() {
        cost if cost > MAX_BLOCK_SIGOPS_COST => Err(BlockError::LegacySigops(cost)),
        _ => Ok(()),
    }
}

/// The checks that need the block's place, and no coins: Core's `ContextualCheckBlock`.
pub fn check_at(
    params: &Params,
    transactions: &[Transaction],
    txids: &[Txid],
    Position {
        height,
        time,
        median_time,
    }: Position,
) -> Result<(), BlockError> {
    // BIP113.
    let cutoff = if height >= params.activation.csv {
        median_time
    } else {
        time
    };
    for (tx, txid) in transactions.iter().zip(txids) {
        if !locks::is_final(tx, height, cutoff) {
            return Err(TxError::NotFinal.in_block(*txid));
        }
    }
    // BIP34.
    let input = transactions.first().and_then(|it| it.input.first());
    let script = input.ok_or(BlockError::NoCoinbase)?.script_sig.as_bytes();
    if height >= params.activation.bip34 && !script.starts_with(coinbase_prefix(height).as_bytes())
    {
        return Err(BlockError::CoinbaseHeight(height));
    }
    // BIP141.
    let stripped = size(transactions, Transaction::base_size);
    match stripped * 3 + size(transactions, Transaction::total_size) {
        weight if weight > MAX_BLOCK_WEIGHT => Err(BlockError::Weight(weight)),
        _ => Ok(()),
    }
}

/// How the coinbase script of the block at `height` must start (BIP34).
pub fn coinbase_prefix(height: Height) -> Builder {
    Builder::new().push_int(height.to_u32().into())
}

/// The checks on what a block spends, scripts aside: those of Core's `ConnectBlock`.
///
/// `spent` has each transaction's coins, so none at index 0, and `median_time_at` reads the
/// block's ancestors by height.
pub fn check_spending(
    params: &Params,
    transactions: &[Transaction],
    txids: &[Txid],
    spent: &[Vec<Coin>],
    height: Height,
    median_time_at: impl Fn(Height) -> u32,
) -> Result<(), BlockError> {
    let (mut fees, mut paid, mut cost) = (Amount::ZERO, Amount::ZERO, 0);
    for ((tx, txid), spent) in transactions.iter().zip(txids).zip(spent) {
        let blame = |error: TxError| error.in_block(*txid);
        if tx.is_coinbase() {
            paid = transaction::output_value(tx).map_err(blame)?;
        } else {
            let fee = transaction::check_inputs(tx, spent, height).map_err(blame)?;
            fees = transaction::add_money(fees, fee).ok_or(BlockError::FeesTooLarge)?;
            // BIP68.
            if height >= params.activation.csv
                && !locks::sequence_locks_met(tx, spent, height, &median_time_at)
            {
                return Err(blame(TxError::SequenceLocked));
            }
        }
        // BIP141.
        cost += sigops::cost(tx, spent);
        if cost > MAX_BLOCK_SIGOPS_COST {
            return Err(BlockError::Sigops(cost));
        }
    }
    let limit = (params.subsidy)(height) + fees;
    if paid > limit {
        return Err(BlockError::CoinbaseAmount { paid, limit });
    }
    Ok(())
}
