//! Reading the payloads of BIP152 and BIP155, with a bound on every count.
//!
//! rust-bitcoin has the types and their encoders. Its decoders refuse some addresses that Bitcoin Core
//! only skips, and do not say which limit was passed.

use bitcoin::VarInt;
use bitcoin::bip152::{
    BlockTransactions, BlockTransactionsRequest, HeaderAndShortIds, PrefilledTransaction,
};
use bitcoin::p2p::address::{AddrV2, AddrV2Message};

use super::{MAX_COMPACT_TRANSACTIONS, Message};
use crate::encoding::{DecodeError, Input, Output, at_most};

/// The most bytes in an address of any network (BIP155).
const MAX_ADDRESS_SIZE: usize = 512;

pub(super) fn read_address(input: &mut &[u8]) -> Result<AddrV2Message, DecodeError> {
    fn sized<const N: usize>(bytes: &[u8]) -> Result<[u8; N], DecodeError> {
        let wrong = DecodeError::Malformed("an address has the wrong length for its network");
        bytes.try_into().map_err(|_| wrong)
    }

    let (time, VarInt(services), network) = (input.stock()?, input.stock()?, input.stock()?);
    let length = input.count("an address's length", MAX_ADDRESS_SIZE)?;
    let bytes = input.bytes(length)?;
    Ok(AddrV2Message {
        time,
        services: services.into(),
        addr: match network {
            1 => AddrV2::Ipv4(sized::<4>(bytes)?.into()),
            2 => AddrV2::Ipv6(sized::<16>(bytes)?.into()),
            4 => AddrV2::TorV3(sized(bytes)?),
            5 => AddrV2::I2p(sized(bytes)?),
            6 => AddrV2::Cjdns(sized::<16>(bytes)?.into()),
            _ => AddrV2::Unknown(network, bytes.to_vec()),
        },
        port: u16::from_be_bytes(input.array()?),
    })
}

pub(super) fn read_sendcmpct(input: &mut &[u8]) -> Result<Message, DecodeError> {
    let mode: u8 = input.stock()?;
    Ok(Message::SendCmpct {
        is_high_bandwidth: at_most("the mode of compact blocks", mode.into(), 1)? == 1,
        version: input.stock()?,
    })
}

pub(super) fn read_cmpctblock(input: &mut &[u8]) -> Result<HeaderAndShortIds, DecodeError> {
    let (header, nonce) = (input.stock()?, input.stock()?);
    let short_ids = input.list("the short id count", MAX_COMPACT_TRANSACTIONS, Input::stock)?;
    let room = MAX_COMPACT_TRANSACTIONS - short_ids.len();
    let prefilled_txs = input.list("the prefilled count", room, |input| {
        Ok(PrefilledTransaction {
            idx: input.count("a prefilled index", u16::MAX.into())? as u16,
            tx: input.transaction()?,
        })
    })?;
    Ok(HeaderAndShortIds {
        header,
        nonce,
        short_ids,
        prefilled_txs,
    })
}

pub(super) fn put_cmpctblock(out: &mut Vec<u8>, block: &HeaderAndShortIds) {
    out.put(&block.header);
    out.extend(block.nonce.to_le_bytes());
    out.put_list(&block.short_ids, |out, id| out.extend(id.as_bytes()));
    out.put_list(&block.prefilled_txs, |out, prefilled| {
        out.put_count(prefilled.idx.into());
        out.put_transaction(&prefilled.tx);
    });
}

/// On the wire each index counts from the one after the last.
pub(super) fn read_getblocktxn(input: &mut &[u8]) -> Result<BlockTransactionsRequest, DecodeError> {
    let (block_hash, mut next) = (input.stock()?, 0);
    let indexes = input.list("the index count", MAX_COMPACT_TRANSACTIONS, |input| {
        let step = input.count("an index", u16::MAX.into())? as u64;
        let index = at_most("an index", next + step, u16::MAX.into())?;
        next = index + 1;
        Ok(index)
    })?;
    Ok(BlockTransactionsRequest {
        block_hash,
        indexes,
    })
}

pub(super) fn read_blocktxn(input: &mut &[u8]) -> Result<BlockTransactions, DecodeError> {
    let what = "the number of transactions";
    Ok(BlockTransactions {
        block_hash: input.stock()?,
        transactions: input.list(what, MAX_COMPACT_TRANSACTIONS, Input::transaction)?,
    })
}
