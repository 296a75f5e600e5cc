//! Transactions that need no keys, so that a test can change any part of one.

use bitcoin::absolute::LockTime;
use bitcoin::script::PushBytesBuf;
use bitcoin::transaction::Version;
use bitcoin::{Address, Amount, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness};

const OP_TRUE: [u8; 1] = [0x51];

/// An output and its value in satoshis.
pub type Coin = (OutPoint, u64);

pub fn open_address() -> Address {
    Address::p2wsh(&ScriptBuf::from(OP_TRUE.to_vec()), Network::Regtest)
}

pub fn script(hex: &str) -> ScriptBuf {
    ScriptBuf::from_hex(&hex.replace(' ', "")).unwrap()
}

/// A script that pushes `bytes`.
pub fn push(bytes: impl AsRef<[u8]>) -> ScriptBuf {
    let bytes = PushBytesBuf::try_from(bytes.as_ref().to_vec()).unwrap();
    ScriptBuf::builder().push_slice(bytes).into_script()
}

pub fn pay(satoshis: u64, script_pubkey: ScriptBuf) -> TxOut {
    TxOut {
        value: Amount::from_sat(satoshis),
        script_pubkey,
    }
}

/// An OP_RETURN output with `bytes` of data.
pub fn data(bytes: usize) -> TxOut {
    let script = [&[0x6a], push(vec![7; bytes]).as_bytes()].concat();
    pay(0, script.into())
}

/// Spends coins of [`open_address`] to `outputs` more of them.
pub fn spend(coins: &[Coin], outputs: u32, fee: u64) -> Transaction {
    let left = coins.iter().map(|(_, value)| value).sum::<u64>() - fee;
    let input = |(outpoint, _): &Coin| TxIn {
        previous_output: *outpoint,
        witness: Witness::from_slice(&[OP_TRUE]),
        ..TxIn::default()
    };
    let (outputs, script) = (u64::from(outputs), open_address().script_pubkey());
    let share = |i| left / outputs + if i == 0 { left % outputs } else { 0 };
    Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: coins.iter().map(input).collect(),
        output: (0..outputs)
            .map(|i| pay(share(i), script.clone()))
            .collect(),
    }
}

/// A spend of `coin` that pays 50,000 satoshis, after `edit`.
pub fn edited(coin: Coin, edit: impl FnOnce(&mut Transaction)) -> Transaction {
    let mut tx = spend(&[coin], 1, 50_000);
    edit(&mut tx);
    tx
}

/// A spend of `coin` with this input script and witness.
pub fn unlock(coin: Coin, script_sig: ScriptBuf, witness: &[&[u8]]) -> Transaction {
    edited(coin, |tx| {
        tx.input[0].script_sig = script_sig;
        tx.input[0].witness = Witness::from_slice(witness);
    })
}

pub fn output(tx: &Transaction, vout: u32) -> Coin {
    let value = tx.output[vout as usize].value.to_sat();
    (OutPoint::new(tx.compute_txid(), vout), value)
}
