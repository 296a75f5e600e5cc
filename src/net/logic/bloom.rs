//! The messages by which a light client sets and uses its bloom filter (BIP37, BIP111).

use bitcoin::BlockHash;
use bitcoin::consensus::deserialize_partial;
use bitcoin::constants::MAX_SCRIPT_ELEMENT_SIZE;
use bitcoin::hashes::Hash;
use bitcoin::p2p::message_blockdata::Inventory;
use tracing::debug;

use super::context::Context;
use super::disconnect::DisconnectReason;
use super::serving::ServingManager;
use super::transactions::TransactionManager;
use crate::config::Permissions;
use crate::net::PeerId;
use crate::net::bloom::Filter;
use crate::net::job::Wanted;

/// The type of inventory that asks for `merkleblock`.
const FILTERED_BLOCK: u32 = 3;

pub fn is_command(command: &str) -> bool {
    matches!(command, "filterload" | "filteradd" | "filterclear")
}

pub fn is_offered(cx: &Context, id: PeerId) -> bool {
    cx.bloom_filters == Some(true) || cx.peers.permits(id, Permissions::BLOOM_FILTER)
}

/// Whether the user has turned filters off, and not just left them so.
fn is_forbidden(cx: &Context, id: PeerId) -> bool {
    cx.bloom_filters == Some(false) && !is_offered(cx, id)
}

/// A message for which [`is_command`] holds.
pub fn received(
    cx: &mut Context,
    id: PeerId,
    command: &str,
    payload: &[u8],
    transactions: &mut TransactionManager,
) -> Result<(), DisconnectReason> {
    if is_forbidden(cx, id) {
        return Err(DisconnectReason::UnwantedBloom(command.into()));
    }
    let is_heeded = is_offered(cx, id) && !cx.peers.is_for_blocks_only(id);
    let Some(peer) = cx.peers.get_mut(id).filter(|_| is_heeded) else {
        return Ok(());
    };
    let fault = |what| {
        debug!("Misbehaving: peer={id}: {what}");
        DisconnectReason::BadBloom(what)
    };
    peer.filter = match command {
        "filterload" => {
            Some(Filter::decode(payload).ok_or_else(|| fault("too-large bloom filter"))?)
        }
        "filterclear" => None,
        _ => {
            let element = deserialize_partial::<Vec<u8>>(payload).ok();
            let element = element.filter(|(bytes, _)| bytes.len() <= MAX_SCRIPT_ELEMENT_SIZE);
            let both = peer.filter.as_ref().zip(element);
            let (filter, (element, _)) = both.ok_or_else(|| fault("bad filteradd message"))?;
            filter.insert(&element);
            return Ok(());
        }
    };
    peer.start_relay();
    transactions.start_relay(cx, id);
    Ok(())
}

pub fn received_mempool(
    cx: &Context,
    id: PeerId,
    serving: &mut ServingManager,
) -> Result<(), DisconnectReason> {
    let permits = |permission| cx.peers.permits(id, permission);
    if is_forbidden(cx, id) && !permits(Permissions::MEMPOOL) && !permits(Permissions::NO_BAN) {
        return Err(DisconnectReason::UnwantedBloom("mempool".into()));
    }
    let (by_wtxid, filter) = (cx.peers.options(id).relays_by_wtxid, cx.peers.filter(id));
    serving.queue(id, [Wanted::Mempool { by_wtxid, filter }])
}

/// Queues the items in their order. Without a filter, a filtered block is an item that we lack.
pub fn received_getdata(
    cx: &mut Context,
    id: PeerId,
    items: Vec<Inventory>,
    serving: &mut ServingManager,
) -> Result<(), DisconnectReason> {
    let Some(filter) = cx.peers.filter(id) else {
        return serving.received_getdata(cx, id, items);
    };
    items.into_iter().try_for_each(|item| match item {
        Inventory::Unknown {
            inv_type: FILTERED_BLOCK,
            hash,
        } => {
            let (block, filter) = (BlockHash::from_byte_array(hash), filter.clone());
            serving.queue(id, [Wanted::FilteredBlock { block, filter }])
        }
        _ => serving.received_getdata(cx, id, vec![item]),
    })
}
