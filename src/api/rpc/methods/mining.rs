//! Making blocks, and taking those that others made.

use std::borrow::Cow;

use bitcoin::block::Header;
use bitcoin::consensus::encode::deserialize_partial;
use bitcoin::{BlockHash, Network, ScriptBuf, Transaction, Txid};
use secureprune_bitcoin::DecodeError;

use super::chain::warnings;
use super::descriptors::reward_script;
use crate::api::rpc::json::TargetInfo;
use crate::api::rpc::prelude::*;
use crate::base::disk::StoreError;
use crate::chain::{self, BlockIndex, Refusal};
use crate::consensus::{Block, Entry, Form, HeaderRefusal};
use crate::engine::Submitted;
use crate::engine::miner::{self, BlockContents, COMMITMENT_PREFIX, MineError};
use crate::formats::descriptor;

/// The blocks over which the hash rate is measured, unless the caller says otherwise.
const HASH_RATE_WINDOW: u32 = 120;
/// Regtest's period, although its difficulty never changes.
const DIFFICULTY_PERIOD: u32 = 144;

/// Core's answer to a caller of its old method.
const GENERATE_HELP: &str =
    "has been replaced by the -generate cli option. Refer to -help for more information.";

pub const METHODS: &[Method] = &[
    Method {
        name: "generate",
        params: &[],
        about: GENERATE_HELP,
        run: &generate,
    },
    Method {
        name: "generateblock",
        params: &[
            required("output", Kind::String),
            required("transactions", Kind::Array),
            optional("submit", Kind::Bool),
        ],
        about: "Mines one block of these transactions, each hex or a mempool txid, and pays the \
                subsidy to an address or descriptor. With submit=false it returns the block as \
                hex, in the form that submitblock takes.",
        run: &generateblock,
    },
    Method {
        name: "generatetoaddress",
        params: &[
            required("nblocks", Kind::Number),
            required("address", Kind::String),
            optional("maxtries", Kind::Number),
        ],
        about: "Mines blocks from the mempool, pays the address, and returns their hashes.",
        run: &generatetoaddress,
    },
    Method {
        name: "generatetodescriptor",
        params: &[
            required("num_blocks", Kind::Number),
            required("descriptor", Kind::String),
            optional("maxtries", Kind::Number),
        ],
        about: "Mines blocks from the mempool, pays the descriptor, and returns their hashes.",
        run: &generatetodescriptor,
    },
    Method {
        name: "getmininginfo",
        params: &[],
        about: "The target now and for the next block, the hash rate, and the mempool's size.",
        run: &getmininginfo,
    },
    Method {
        name: "getnetworkhashps",
        params: &[
            optional("nblocks", Kind::Number),
            optional("height", Kind::Number),
        ],
        about: "Hashes a second over the nblocks (120) up to a height (the tip's).",
        run: &getnetworkhashps,
    },
    Method {
        name: "submitblock",
        params: &[
            required("hexdata", Kind::String),
            optional("dummy", Kind::String),
        ],
        about: "Takes a block in the form of getextendedblock, which with -commitment=coinbase is \
                Bitcoin's own. The answer is null, or the reason why \
                the block did not become part of the chain.",
        run: &submitblock,
    },
    Method {
        name: "submitheader",
        params: &[required("hexdata", Kind::String)],
        about: "Takes a proof-of-work header of 80 bytes, an extended one of 336, or that of a whole block.",
        run: &submitheader,
    },
];

fn generate(_: &Context, _: Params) -> RpcResult<()> {
    Err(Code::MethodNotFound.with(format!("generate\n\n{GENERATE_HELP}\n")))
}

fn generatetoaddress(ctx: &Context, params: Params) -> RpcResult<Vec<BlockHash>> {
    let address = parse_address(&params.get::<String>("address")?);
    let address =
        address.ok_or_else(|| Code::InvalidAddressOrKey.with("Error: Invalid address"))?;
    mine(ctx, &params, "nblocks", address.script_pubkey())
}

fn generatetodescriptor(ctx: &Context, params: Params) -> RpcResult<Vec<BlockHash>> {
    let script = reward_script(&params.get::<String>("descriptor")?)?;
    mine(ctx, &params, "num_blocks", script)
}

fn mine(
    ctx: &Context,
    params: &Params,
    count: &str,
    script: ScriptBuf,
) -> RpcResult<Vec<BlockHash>> {
    let count: i32 = params.get(count)?;
    // A regtest block takes two tries on average, so only a limit of none at all stops one.
    let count = if params.get::<Option<i64>>("maxtries")? == Some(0) {
        0
    } else {
        count
    };
    let contents = BlockContents::Mempool(script);
    let mut hashes = Vec::new();
    for _ in 0..count {
        match miner::mine(&ctx.engine, &contents) {
            // As in Core, the caller learns of the blocks that were mined before the stop.
            Err(MineError::Store(StoreError::Interrupted)) if !hashes.is_empty() => break,
            mined => hashes.push(mined?),
        }
    }
    Ok(hashes)
}

/// The script of an address or a descriptor.
pub fn output_script(text: &str) -> RpcResult<ScriptBuf> {
    if let Some(address) = parse_address(text) {
        return Ok(address.script_pubkey());
    }
    if descriptor::parse(text, false).is_err() {
        return Err(Code::InvalidAddressOrKey.with("Error: Invalid address or descriptor"));
    }
    reward_script(text)
}

#[derive(Serialize)]
struct Generated {
    hash: BlockHash,
    /// The block, unless it was submitted.
    #[serde(skip_serializing_if = "Option::is_none")]
    hex: Option<Hex>,
}

fn generateblock(ctx: &Context, params: Params) -> RpcResult<Generated> {
    let script = output_script(&params.get::<String>("output")?)?;
    let texts: Vec<String> = params.get("transactions")?;
    let transactions = texts.iter().map(|text| pooled_or_decoded(ctx, text));
    let contents = BlockContents::Given(script, transactions.collect::<RpcResult<_>>()?);
    if params.get_or("submit", true)? {
        let hash = miner::mine(&ctx.engine, &contents)?;
        return Ok(Generated { hash, hex: None });
    }
    let block = miner::assemble(&ctx.engine, &contents)?.block;
    Ok(Generated {
        hash: block.header().block_hash(),
        hex: Some(Hex(block.to_bytes())),
    })
}

fn pooled_or_decoded(ctx: &Context, text: &str) -> RpcResult<Transaction> {
    let Ok(txid) = text.parse::<Txid>() else {
        return decode_transaction(text, Some(true)).map_err(|_| {
            Code::Deserialization.with(format!(
                "Transaction decode failed for {text}. Make sure the tx has at least one input."
            ))
        });
    };
    let pooled = ctx
        .engine
        .mempool
        .lock()
        .get(&txid)
        .map(|entry| Transaction::clone(&entry.tx));
    pooled.ok_or_else(|| {
        Code::InvalidAddressOrKey.with(format!("Transaction {text} not in mempool."))
    })
}

/// A block in the chain's form. A proof that is no group element is a verdict, and not an error.
pub fn decode_block(ctx: &Context, text: &str) -> RpcResult<Result<Block, Refusal>> {
    let undecodable = |why: &dyn std::fmt::Display| {
        Err(Code::Deserialization.with(format!("Block decode failed: {why}")))
    };
    let Ok(bytes) = hex::decode(text) else {
        return undecodable(&"it is not hex");
    };
    let form = ctx.engine.chain.params().form;
    match chain::decode_block(form, &bytes) {
        Ok((block, _)) => Ok(Ok(block)),
        Err(_) if form == Form::Header && secureprune_bitcoin::Block::is_stock_form(&bytes) => {
            undecodable(
                &"it is in Bitcoin's stock form, without the accumulator that its hash must cover or \
              the proofs that validation needs. Submit the extended form, from getextendedblock, \
              generateblock or getblocktemplate",
            )
        }
        Err(why @ DecodeError::Element(_)) => Ok(Err(Refusal::Undecodable(why))),
        Err(why) => undecodable(&why),
    }
}

/// Mining software may leave out the coinbase's witness, when that is the usual 32 zeros.
fn complete_coinbase(block: &mut Block) {
    let Some(coinbase) = block.coinbase_mut() else {
        return;
    };
    let mut scripts = coinbase.output.iter().map(|o| o.script_pubkey.as_bytes());
    if scripts.any(|script| script.len() >= 38 && script.starts_with(&COMMITMENT_PREFIX))
        && let [input] = &mut coinbase.input[..]
        && input.witness.is_empty()
    {
        input.witness.push([0; 32]);
    }
}

/// The answer to a block or a proposal, as in BIP22.
#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum BlockVerdict {
    Duplicate,
    DuplicateInvalid,
    DuplicateInconclusive,
    Inconclusive,
    InconclusiveNotBestPrevblk,
    /// Written as null.
    #[serde(untagged)]
    Valid,
    #[serde(untagged)]
    Refused(Cow<'static, str>),
}

impl From<Refusal> for BlockVerdict {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal.reason())
    }
}

fn submitblock(ctx: &Context, params: Params) -> RpcResult<BlockVerdict> {
    let mut block = match decode_block(ctx, &params.get::<String>("hexdata")?)? {
        Ok(block) => block,
        Err(refusal) => return Ok(refusal.into()),
    };
    let chain = &ctx.engine.chain;
    let parent = (chain.read().headers.get(block.header().prev_blockhash)).map(Entry::id);
    if parent.is_some_and(|parent| chain.params().activation.has_segwit(parent.height + 1)) {
        complete_coinbase(&mut block);
    }
    Ok(match ctx.engine.submit_block(block.to_bytes())? {
        Submitted::Accepted => BlockVerdict::Valid,
        Submitted::Duplicate => BlockVerdict::Duplicate,
        Submitted::Inconclusive => BlockVerdict::Inconclusive,
        Submitted::Refused(refusal) => refusal.into(),
    })
}

fn submitheader(ctx: &Context, params: Params) -> RpcResult<()> {
    let text: String = params.get("hexdata")?;
    let form = ctx.engine.chain.params().form;
    let header = hex::decode(&text).ok().and_then(|bytes| {
        let of_block = || Some(form.decode_block(&bytes).ok()?.header());
        // As in Core, what follows the header is ignored.
        let first = || Some(deserialize_partial::<Header>(&bytes).ok()?.0);
        form.decode_header(&bytes).or_else(of_block).or_else(first)
    });
    let header = header.ok_or_else(|| Code::Deserialization.with("Block header decode failed"))?;
    match ctx.engine.submit_header(header)? {
        Ok(_) => Ok(()),
        Err(HeaderRefusal::UnknownParent(parent)) => {
            Err(Code::Verify.with(format!("Must submit previous header ({parent}) first")))
        }
        Err(refusal) => Err(Code::Verify.with(Refusal::from(refusal).reason())),
    }
}

/// Hashes a second over the `window` blocks that end with `last`.
fn hash_rate(index: &BlockIndex, last: &Entry, window: u32) -> Float {
    let entries = index.headers.ancestors(last).take(window as usize + 1);
    let (first, earliest, latest) = entries.fold((last, u32::MAX, 0), |(_, min, max), entry| {
        (
            entry,
            min.min(entry.header.time),
            max.max(entry.header.time),
        )
    });
    let work = (last.work - first.work).to_be_bytes();
    let work = work
        .iter()
        .fold(0.0, |sum, &byte| sum * 256.0 + f64::from(byte));
    Float(if earliest == latest {
        0.0
    } else {
        work / f64::from(latest - earliest)
    })
}

fn getnetworkhashps(ctx: &Context, params: Params) -> RpcResult<Float> {
    let invalid = |why| Code::InvalidParameter.with(why);
    let window = match params.get::<Option<i32>>("nblocks")? {
        None => Some(HASH_RATE_WINDOW),
        Some(-1) => None,
        Some(count @ 1..) => Some(count.unsigned_abs()),
        Some(_) => return Err(invalid("Invalid nblocks. Must be a positive number or -1.")),
    };
    let index = ctx.engine.chain.read();
    let last = match params.get_or("height", -1_i32)? {
        -1 => Some(index.tip()),
        height => u32::try_from(height)
            .ok()
            .and_then(|height| index.at_height(Height::new(height))),
    };
    let last = last.ok_or_else(|| invalid("Block does not exist at specified height"))?;
    let window = window.unwrap_or(last.height.to_u32() % DIFFICULTY_PERIOD + 1);
    Ok(hash_rate(&index, last, window))
}

#[derive(Serialize)]
struct MiningInfo {
    blocks: Height,
    #[serde(skip_serializing_if = "Option::is_none")]
    currentblockweight: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    currentblocktx: Option<usize>,
    #[serde(flatten)]
    target: TargetInfo,
    networkhashps: Float,
    pooledtx: usize,
    blockmintxfee: Btc,
    #[serde(with = "bitcoin::network::as_core_arg")]
    chain: Network,
    next: NextBlock,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct NextBlock {
    height: Height,
    #[serde(flatten)]
    target: TargetInfo,
}

fn getmininginfo(ctx: &Context, _: Params) -> RpcResult<MiningInfo> {
    let mempool = ctx.engine.mempool.lock();
    let index = ctx.engine.chain.read();
    let tip = index.tip();
    let (selection, reserved) = (
        mempool.last_selection(),
        mempool.policy().block_reserved_weight,
    );
    let now = ctx.engine.clock.now().try_into().unwrap_or(u32::MAX);
    let next = Header {
        bits: index.headers.context(tip, now).target,
        ..tip.header
    };
    Ok(MiningInfo {
        blocks: tip.height,
        currentblockweight: selection.map(|(_, weight)| reserved + weight),
        currentblocktx: selection.map(|(count, _)| count),
        target: TargetInfo::of(&tip.header),
        networkhashps: hash_rate(&index, tip, HASH_RATE_WINDOW),
        pooledtx: mempool.len(),
        blockmintxfee: mempool.policy().block_min_fee.per_kvb().into(),
        chain: Network::Regtest,
        next: NextBlock {
            height: tip.height + 1,
            target: TargetInfo::of(&next),
        },
        warnings: warnings(ctx),
    })
}
