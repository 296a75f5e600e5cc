//! The bytes of each message's payload.

use bitcoin::block::Header as StockHeader;
use bitcoin::p2p::message_blockdata::{GetBlocksMessage, GetHeadersMessage, Inventory};
use bitcoin::p2p::message_network::VersionMessage;

use super::{
    MAX_ADDRESSES, MAX_HEADERS, MAX_HINT_REQUESTS, MAX_HINTS, MAX_HOLDINGS, MAX_INVENTORY,
    MAX_LOCATOR, MAX_OFFERS, MAX_USER_AGENT, Message, Offer, SnapList, stock,
};
use crate::coinproof::{CoinProof, Request};
use crate::encoding::{DecodeError, Input, Output, read_all};
use crate::form::Form;
use crate::history::{Holding, Piece};
use crate::snapshot::{FileHead, MAX_CHUNK_SIZE, ManifestHash};

impl Message {
    /// Decodes the payload of `command`.
    ///
    /// # Errors
    /// If the command is known and the payload is malformed, or a count is over its limit.
    pub fn from_payload(command: &str, payload: &[u8]) -> Result<Self, DecodeError> {
        read_all(payload, |input| Self::read(command, input))
    }

    /// [`Self::from_payload`], on a network of this `form`.
    ///
    /// # Errors
    /// As [`Self::from_payload`].
    pub fn from_payload_in(form: Form, command: &str, payload: &[u8]) -> Result<Self, DecodeError> {
        read_all(payload, |input| match command {
            "manifest" => {
                let head = FileHead::read_after(form.read_anchor(input)?, input)?;
                Ok(Self::AnyManifest(head.into()))
            }
            "coinproof" if !input.is_empty() => {
                Ok(Self::AnyCoinProof(CoinProof::read_any(input)?.into()))
            }
            _ => Self::read(command, input),
        })
    }

    fn read(command: &str, input: &mut &[u8]) -> Result<Self, DecodeError> {
        if let Some(message) = super::FilterMessage::read(command, input)? {
            return Ok(Self::Filters(message));
        }
        Ok(match command {
            "version" => Self::Version(read_version(input)?),
            "verack" => Self::Verack,
            "ping" => Self::Ping(input.stock()?),
            "pong" => Self::Pong(input.stock()?),
            "addr" => Self::Addr(input.list("the address count", MAX_ADDRESSES, Input::stock)?),
            "getaddr" => Self::GetAddr,
            "inv" => Self::Inv(read_inventory(input)?),
            "getdata" => Self::GetData(read_inventory(input)?),
            "notfound" => Self::NotFound(read_inventory(input)?),
            "getheaders" => Self::GetHeaders(GetHeadersMessage {
                version: input.stock()?,
                locator_hashes: input.list("the locator's length", MAX_LOCATOR, Input::stock)?,
                stop_hash: input.stock()?,
            }),
            "headers" => Self::Headers(input.list("the header count", MAX_HEADERS, read_header)?),
            "sendheaders" => Self::SendHeaders,
            "mempool" => Self::Mempool,
            "tx" => Self::Tx(input.transaction()?),
            "block" => Self::Block(std::mem::take(input).to_vec()),
            "wtxidrelay" => Self::WtxidRelay,
            "sendaddrv2" => Self::SendAddrV2,
            "addrv2" => {
                Self::AddrV2(input.list("the address count", MAX_ADDRESSES, stock::read_address)?)
            }
            "feefilter" => Self::FeeFilter(input.stock()?),
            "getblocks" => Self::GetBlocks(GetBlocksMessage {
                version: input.stock()?,
                locator_hashes: input.list("the locator's length", MAX_LOCATOR, Input::stock)?,
                stop_hash: input.stock()?,
            }),
            "sendcmpct" => stock::read_sendcmpct(input)?,
            "cmpctblock" => Self::CmpctBlock(stock::read_cmpctblock(input)?),
            "getblocktxn" => Self::GetBlockTxn(stock::read_getblocktxn(input)?),
            "blocktxn" => Self::BlockTxn(stock::read_blocktxn(input)?),
            "getsnaplist" => Self::GetSnapList,
            "snaplist" => Self::SnapList(SnapList {
                first_block: input.stock()?,
                offers: input.list("the offer count", MAX_OFFERS, read_offer)?,
            }),
            "getmanifest" => Self::GetManifest(ManifestHash(input.array()?)),
            "manifest" => {
                let FileHead { manifest, proof } = FileHead::read_after(input.decode()?, input)?;
                Self::Manifest {
                    manifest: manifest.into(),
                    proof: proof.into(),
                }
            }
            "getchunk" => Self::GetChunk {
                manifest: ManifestHash(input.array()?),
                index: input.stock()?,
            },
            "chunk" => Self::Chunk {
                manifest: ManifestHash(input.array()?),
                index: input.stock()?,
                bytes: read_bytes(input, "the chunk's length", MAX_CHUNK_SIZE)?.to_vec(),
            },
            "nosnapshot" => Self::NoSnapshot(ManifestHash(input.array()?)),
            "getcoinproof" => Self::GetCoinProof(Request::read(input)?),
            "coinproof" if input.is_empty() => Self::CoinProof(None),
            "coinproof" => Self::CoinProof(Some(CoinProof::read(input)?.into())),
            "gethints" => {
                Self::GetHints(input.list("the block count", MAX_HINT_REQUESTS, Input::stock)?)
            }
            "hints" => Self::Hints {
                block: input.stock()?,
                hints: input.list("the hint count", MAX_HINTS, Input::stock)?,
            },
            "sharelist" => {
                Self::ShareList(input.list("the holding count", MAX_HOLDINGS, Holding::read)?)
            }
            "getshare" => Self::GetShare(input.stock()?),
            "share" => Self::Share {
                block: input.stock()?,
                piece: match input.is_empty() {
                    true => None,
                    false => Some(Piece::read(input)?.into()),
                },
            },
            _ => Self::Unknown {
                command: command.into(),
                payload: std::mem::take(input).to_vec(),
            },
        })
    }

    /// The payload alone. See [`Message::to_frame`] for what goes on the wire.
    pub fn to_payload(&self) -> Vec<u8> {
        let mut payload = Vec::new();
        self.write_payload(&mut payload);
        payload
    }

    pub(super) fn write_payload(&self, out: &mut Vec<u8>) {
        match self {
            Self::Verack | Self::GetAddr | Self::SendHeaders | Self::Mempool => {}
            Self::GetSnapList | Self::CoinProof(None) => {}
            Self::Version(version) => out.put(version),
            Self::Ping(nonce) | Self::Pong(nonce) => out.extend(nonce.to_le_bytes()),
            Self::Addr(addresses) => out.put_list(addresses, |out, (time, address)| {
                out.extend(time.to_le_bytes());
                out.put(address);
            }),
            Self::Inv(items) | Self::GetData(items) | Self::NotFound(items) => {
                out.put_list(items, Output::put);
            }
            Self::GetHeaders(request) => out.put(request),
            Self::Headers(headers) => out.put_list(headers, |out, header| {
                out.put(header);
                out.put_count(0);
            }),
            Self::Tx(transaction) => out.put_transaction(transaction),
            Self::WtxidRelay | Self::SendAddrV2 => {}
            Self::AddrV2(addresses) => out.put_list(addresses, Output::put),
            Self::FeeFilter(rate) => out.extend(rate.to_le_bytes()),
            Self::GetBlocks(request) => out.put(request),
            Self::SendCmpct {
                is_high_bandwidth,
                version,
            } => {
                out.push((*is_high_bandwidth).into());
                out.extend(version.to_le_bytes());
            }
            Self::CmpctBlock(block) => stock::put_cmpctblock(out, block),
            Self::GetBlockTxn(request) => out.put(request),
            Self::BlockTxn(answer) => {
                out.put(&answer.block_hash);
                out.put_list(&answer.transactions, Output::put_transaction);
            }
            Self::Block(payload) | Self::Unknown { payload, .. } => out.extend(payload),
            Self::SnapList(list) => {
                out.extend(list.first_block.to_le_bytes());
                out.put_list(&list.offers, write_offer);
            }
            Self::GetManifest(manifest) | Self::NoSnapshot(manifest) => out.extend(manifest.0),
            Self::Manifest { manifest, proof } => {
                out.extend(manifest.to_bytes());
                out.extend(proof.as_bytes());
            }
            Self::AnyManifest(head) => {
                out.extend(head.manifest.to_bytes());
                out.extend(head.proof.as_bytes());
            }
            Self::AnyCoinProof(proof) => out.extend(proof.to_bytes()),
            Self::GetChunk { manifest, index } => write_chunk_name(out, manifest, *index),
            Self::Chunk {
                manifest,
                index,
                bytes,
            } => {
                write_chunk_name(out, manifest, *index);
                out.put_count(bytes.len());
                out.extend(bytes);
            }
            Self::GetCoinProof(request) => out.extend(request.to_bytes()),
            Self::CoinProof(Some(proof)) => out.extend(proof.to_bytes()),
            Self::ShareList(holdings) => out.put_list(holdings, Holding::write),
            Self::GetShare(block) => out.put(block),
            Self::Share { block, piece } => {
                out.put(block);
                piece.iter().for_each(|piece| piece.write(out));
            }
            Self::Filters(message) => message.write(out),
            Self::GetHints(blocks) => out.put_list(blocks, Output::put),
            Self::Hints { block, hints } => {
                out.put(block);
                out.put_list(hints, |out, hint| out.extend(hint.to_le_bytes()));
            }
        }
    }
}

fn read_bytes<'a>(
    input: &mut &'a [u8],
    what: &'static str,
    limit: usize,
) -> Result<&'a [u8], DecodeError> {
    let length = input.count(what, limit)?;
    input.bytes(length)
}

/// As in Bitcoin, the relay flag is optional and later versions may append fields.
fn read_version(input: &mut &[u8]) -> Result<VersionMessage, DecodeError> {
    Ok(VersionMessage {
        version: input.stock()?,
        services: input.stock()?,
        timestamp: input.stock()?,
        receiver: input.stock()?,
        sender: input.stock()?,
        nonce: input.stock()?,
        user_agent: read_bytes(input, "the user agent's length", MAX_USER_AGENT)?
            .iter()
            // It ends up in logs and terminals.
            .filter(|byte| matches!(byte, b' '..=b'~'))
            .map(|&byte| char::from(byte))
            .collect(),
        start_height: input.stock()?,
        relay: std::mem::take(input).first() != Some(&0),
    })
}

fn read_inventory(input: &mut &[u8]) -> Result<Vec<Inventory>, DecodeError> {
    input.list("the inventory count", MAX_INVENTORY, Input::stock)
}

fn read_header(input: &mut &[u8]) -> Result<StockHeader, DecodeError> {
    let header = input.stock()?;
    input.count("the number of transactions after a header", 0)?;
    Ok(header)
}

fn read_offer(input: &mut &[u8]) -> Result<Offer, DecodeError> {
    Ok(Offer {
        block_hash: input.stock()?,
        height: input.stock()?,
        manifest: ManifestHash(input.array()?),
        bytes: input.stock()?,
    })
}

fn write_offer(out: &mut Vec<u8>, offer: &Offer) {
    out.put(&offer.block_hash);
    out.extend(offer.height.to_le_bytes());
    out.extend(offer.manifest.0);
    out.extend(offer.bytes.to_le_bytes());
}

fn write_chunk_name(out: &mut Vec<u8>, manifest: &ManifestHash, index: u32) {
    out.extend(manifest.0);
    out.extend(index.to_le_bytes());
}
