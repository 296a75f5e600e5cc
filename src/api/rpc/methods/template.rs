//! `getblocktemplate`. In the header form the accumulator covers the coinbase's outputs, so the
//! template fixes every transaction and leaves the miner the time and the nonce. In the coinbase form
//! it is Bitcoin Core's, with one more script that the miner may put in its coinbase.

use std::collections::HashMap;
use std::time::Duration;

use bitcoin::block::Version;
use bitcoin::constants::WITNESS_SCALE_FACTOR;
use bitcoin::opcodes::OP_TRUE;
use bitcoin::{Amount, BlockHash, ScriptBuf, Transaction, TxMerkleNode, Txid, Wtxid};
use bitcoin_consensus_encoding::encode_to_vec;

use secureprune_bitcoin::coinbase;

use super::mining::{BlockVerdict, output_script};
use super::proposal;
use crate::api::rpc::json::{self, TargetInfo};
use crate::api::rpc::prelude::*;
use crate::consensus::{Block, MAX_BLOCK_SIGOPS_COST, MAX_BLOCK_WEIGHT, sigops};
use crate::engine::miner::{self, Assembled, BlockContents};

const FIRST_MEMPOOL_CHECK: Duration = Duration::from_secs(60);
const LATER_MEMPOOL_CHECKS: Duration = Duration::from_secs(10);

pub const METHODS: &[Method] = &[Method {
    name: "getblocktemplate",
    params: &[required("template_request", Kind::Object)],
    about: "The next block for an outside miner, with its accumulator and proofs. The \
            request needs \"rules\": [\"segwit\"], and may have \"longpollid\" and \
            \"coinbaseaddress\": an address or descriptor, without which anyone can spend the reward. \
            With \"mode\": \"proposal\" it judges the block in \"data\" instead.",
    run: &getblocktemplate,
}];

#[derive(Serialize)]
#[serde(untagged)]
enum TemplateOrVerdict {
    Template(Box<Template>),
    Verdict(BlockVerdict),
}

/// The fields of BIP22, BIP23, BIP9 and BIP145, then our own.
#[derive(Serialize)]
struct Template {
    capabilities: &'static [&'static str],
    version: Version,
    rules: &'static [&'static str],
    vbavailable: EmptyObject,
    vbrequired: u32,
    previousblockhash: BlockHash,
    transactions: Vec<TemplateTx>,
    coinbaseaux: EmptyObject,
    #[serde(with = "bitcoin::amount::serde::as_sat")]
    coinbasevalue: Amount,
    #[serde(skip_serializing_if = "Option::is_none")]
    coinbasetxn: Option<TemplateTx>,
    longpollid: String,
    target: Hex,
    mintime: u32,
    mutable: &'static [&'static str],
    noncerange: &'static str,
    sigoplimit: u64,
    sizelimit: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    weightlimit: Option<u64>,
    curtime: u32,
    bits: Hex,
    height: Height,
    default_witness_commitment: Option<ScriptBuf>,
    /// It holds only for exactly these transactions, but for any coinbase.
    #[serde(skip_serializing_if = "Option::is_none")]
    default_accumulator_commitment: Option<ScriptBuf>,
    #[serde(flatten)]
    extension: Option<Extension>,
}

impl Template {
    /// Before segwit, sizes and signature operations count once, and not four times.
    fn leave_out_segwit(&mut self) {
        (self.rules, self.weightlimit) = (&["csv"], None);
        let transactions = self.transactions.iter_mut().chain(&mut self.coinbasetxn);
        let limits = [&mut self.sigoplimit, &mut self.sizelimit];
        for cost in transactions.map(|tx| &mut tx.sigops).chain(limits) {
            *cost /= WITNESS_SCALE_FACTOR as u64;
        }
    }
}

/// What a block of the header form has besides.
#[derive(Serialize)]
struct Extension {
    txroot: TxMerkleNode,
    merkleroot: TxMerkleNode,
    accumulator: Hex,
    proofs: Hex,
}

#[derive(Serialize)]
struct TemplateTx {
    data: Hex,
    txid: Txid,
    hash: Wtxid,
    /// The positions of its parents in the block, where the coinbase's is 0.
    depends: Vec<usize>,
    #[serde(with = "bitcoin::amount::serde::as_sat")]
    fee: Amount,
    sigops: u64,
    weight: u64,
}

fn getblocktemplate(ctx: &Context, params: Params) -> RpcResult<TemplateOrVerdict> {
    let request: Map<String, Value> = params.get("template_request")?;
    let invalid = |why| Err(Code::InvalidParameter.with(why));
    let mode = request.get("mode").filter(|mode| !mode.is_null());
    match mode.map(Value::as_str) {
        None | Some(Some("template")) => {}
        Some(Some("proposal")) => {
            return proposal::judge(ctx, &request).map(TemplateOrVerdict::Verdict);
        }
        Some(_) => return invalid("Invalid mode"),
    }
    let rules = request.get("rules").filter(|rules| rules.is_array());
    let rules: Option<Vec<String>> = rules.map(|r| Vec::from_json(r, "rules")).transpose()?;
    if !rules.into_iter().flatten().any(|rule| rule == "segwit") {
        return invalid(
            r#"getblocktemplate must be called with the segwit rule set (call with {"rules": ["segwit"]})"#,
        );
    }
    let payee = field::<Option<String>>(&request, "coinbaseaddress")?;
    let script = match &payee {
        Some(text) => output_script(text)?,
        None => ScriptBuf::builder().push_opcode(OP_TRUE).into_script(),
    };
    if let Some(id) = field::<Option<String>>(&request, "longpollid")? {
        long_poll(ctx, &id)?;
    }
    let revision = ctx.engine.mempool.lock().revision();
    let assembled = miner::assemble(&ctx.engine, &BlockContents::Mempool(script))?;
    let mut template = describe(&assembled, revision, payee.is_some());
    if !(ctx.engine.chain.params().activation).has_segwit(assembled.height) {
        template.leave_out_segwit();
    }
    Ok(TemplateOrVerdict::Template(Box::new(template)))
}

/// Waits until the template of `id` is stale: for a new tip or, after a while, new transactions.
fn long_poll(ctx: &Context, id: &str) -> RpcResult<()> {
    let (tip, revision) = id.split_at_checked(64).unwrap_or((id, ""));
    let known = BlockHash::from_json(&tip.into(), "longpollid")?;
    let mut timeout = FIRST_MEMPOOL_CHECK;
    loop {
        let tip = ctx.wait_for_tip(Some(timeout), |tip| tip.hash != known);
        ctx.check_running()?;
        if tip.hash != known || revision.parse() != Ok(ctx.engine.mempool.lock().revision()) {
            return Ok(());
        }
        timeout = LATER_MEMPOOL_CHECKS;
    }
}

fn value_out(tx: &Transaction) -> Amount {
    tx.output.iter().map(|output| output.value).sum()
}

/// The coinbase, then the other transactions.
fn describe_transactions(assembled: &Assembled) -> Vec<TemplateTx> {
    let mut positions = HashMap::new();
    let with_inputs = assembled.block.transactions().iter().zip(&assembled.inputs);
    let described = with_inputs.enumerate().map(|(position, (tx, inputs))| {
        let parents = tx
            .input
            .iter()
            .filter_map(|input| positions.get(&input.previous_output.txid));
        let value_in: Amount = inputs.iter().map(|coin| coin.output.value).sum();
        let txid = tx.compute_txid();
        let described = TemplateTx {
            data: json::transaction_hex(tx),
            txid,
            hash: tx.compute_wtxid(),
            depends: parents.copied().collect(),
            fee: value_in.checked_sub(value_out(tx)).unwrap_or_default(),
            sigops: sigops::cost(tx, inputs),
            weight: tx.weight().to_wu(),
        };
        positions.insert(txid, position);
        described
    });
    described.collect()
}

fn describe(assembled: &Assembled, mempool_revision: u64, has_payee: bool) -> Template {
    let block = &assembled.block;
    let (header, coinbase) = (&block.header(), &block.transactions()[0]);
    let mut transactions = describe_transactions(assembled);
    let coinbasetxn = transactions.remove(0);
    let TargetInfo { bits, target, .. } = TargetInfo::of(header);
    let extension = match block {
        Block::Header(extended) => Some(Extension {
            txroot: block.transaction_root(),
            merkleroot: header.merkle_root,
            accumulator: Hex::of(extended.header.accumulator.as_bytes()),
            proofs: Hex(encode_to_vec(&extended.proofs)),
        }),
        Block::Coinbase(_) => None,
    };
    let is_fixed = extension.is_some();
    Template {
        capabilities: match is_fixed {
            true => &["coinbasetxn", "longpoll", "proposal"],
            false => &["proposal"],
        },
        version: header.version,
        rules: &["csv", "!segwit", "taproot"],
        vbavailable: EmptyObject {},
        vbrequired: 0,
        previousblockhash: header.prev_blockhash,
        transactions,
        coinbaseaux: EmptyObject {},
        coinbasevalue: value_out(coinbase),
        // A stock miner would use it in place of its own, and so pay anyone.
        coinbasetxn: (is_fixed || has_payee).then_some(coinbasetxn),
        longpollid: format!("{}{mempool_revision}", header.prev_blockhash),
        target,
        mintime: assembled.min_time,
        mutable: match is_fixed {
            true => &["time"],
            false => &["time", "transactions", "prevblock"],
        },
        noncerange: "00000000ffffffff",
        sigoplimit: MAX_BLOCK_SIGOPS_COST,
        sizelimit: MAX_BLOCK_WEIGHT,
        weightlimit: Some(MAX_BLOCK_WEIGHT),
        curtime: header.time,
        bits,
        height: assembled.height,
        default_witness_commitment: coinbase
            .output
            .get(1)
            .map(|output| output.script_pubkey.clone()),
        default_accumulator_commitment: (coinbase::find(coinbase))
            .filter(|_| !is_fixed)
            .map(ToOwned::to_owned),
        extension,
    }
}
