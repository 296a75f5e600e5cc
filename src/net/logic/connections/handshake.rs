//! `version`, `verack` and the options between them.

use std::net::Ipv4Addr;

use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, ServiceFlags};
use secureprune_bitcoin::message::{Message, PROTOCOL_VERSION};
use tracing::{debug, info};

use super::ConnectionManager;
use crate::net::logic::bloom;
use crate::net::logic::context::Context;
use crate::net::logic::disconnect::DisconnectReason;
use crate::net::logic::services::{self, local_services};
use crate::net::{Origin, PeerId};

/// The first version with `sendheaders`.
const OLDEST_VERSION: u32 = 70012;
/// The first that expects `wtxidrelay` and `sendaddrv2` in the handshake.
const OPTIONS_VERSION: u32 = 70016;

impl ConnectionManager {
    pub fn received_version(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        version: VersionMessage,
    ) -> Result<(), DisconnectReason> {
        let mut others = self.peers.iter().filter(|(other, _)| **other != id);
        if let Some((&other, _)) = others.find(|(_, ours)| ours.nonce == version.nonce)
            && cx.peers.get(other).is_some_and(|peer| !peer.is_ready())
        {
            cx.disconnect(other, DisconnectReason::Ourselves);
            return Err(DisconnectReason::Ourselves);
        }
        let peer = cx.peers.get_mut(id).filter(|peer| !peer.has_version());
        let (Some(peer), Some(connection)) = (peer, self.peers.get_mut(&id)) else {
            return Ok(());
        };
        let (offered, origin) = (version.services, peer.origin());
        let expected = services::expected(&cx.engine, offered);
        let is_chosen = matches!(
            origin,
            Origin::Automatic | Origin::BlockRelay | Origin::Seed
        );
        if is_chosen && !offered.has(expected) {
            return Err(DisconnectReason::Services { offered, expected });
        }
        if version.version < OLDEST_VERSION {
            return Err(DisconnectReason::Obsolete(version.version));
        }
        if origin == Origin::Feeler {
            return Err(DisconnectReason::FeelerDone);
        }
        connection.time_offset = (version.timestamp).saturating_sub(cx.engine.clock.now() as i64);
        let is_stock = services::is_stock(&cx.engine, version.services);
        peer.set_version(version, is_stock);
        if peer.link().dialled.is_none() {
            self.send_version(cx, id);
        } else {
            self.time_offsets.add(connection.time_offset);
        }
        if cx.peers.version(id) >= OPTIONS_VERSION {
            cx.outbox.send(id, Message::WtxidRelay);
            cx.outbox.send(id, Message::SendAddrV2);
        }
        cx.outbox.send(id, Message::Verack);
        Ok(())
    }

    /// Says whether this has finished the handshake.
    pub fn received_verack(&mut self, cx: &mut Context, id: PeerId) -> bool {
        let Some(peer) = cx.peers.get_mut(id) else {
            return false;
        };
        if peer.is_ready() {
            debug!("ignoring redundant verack message from peer={id}");
        }
        if !peer.finish_handshake() {
            return false;
        }
        let name = self.name(id, peer.link());
        if let Some(target) = &peer.link().dialled {
            info!("Connected to {name}");
            self.dialler.reached(target);
        } else {
            debug!("Accepted {name}");
        }
        true
    }

    /// `wtxidrelay` or `sendaddrv2`, which must come between `version` and `verack`.
    pub fn received_option(
        &self,
        cx: &mut Context,
        id: PeerId,
        message: &Message,
    ) -> Result<(), DisconnectReason> {
        let version = cx.peers.version(id);
        let Some(peer) = cx.peers.get_mut(id).filter(|peer| peer.has_version()) else {
            return Ok(());
        };
        match message {
            _ if peer.is_ready() => {
                return Err(DisconnectReason::LateOption(message.command().into()));
            }
            Message::WtxidRelay => peer.options.relays_by_wtxid = version >= OPTIONS_VERSION,
            _ => peer.options.wants_addrv2 = true,
        }
        Ok(())
    }

    pub(super) fn send_version(&self, cx: &mut Context, id: PeerId) {
        let (mut services, relay) = (local_services(cx), self.takes_transactions(cx, id));
        if bloom::is_offered(cx, id) {
            services |= ServiceFlags::BLOOM;
        }
        let (Some(peer), Some(connection)) = (cx.peers.get_mut(id), self.peers.get(&id)) else {
            return;
        };
        peer.set_our_services(services);
        let version = VersionMessage {
            version: PROTOCOL_VERSION,
            services,
            timestamp: cx.engine.clock.now() as i64,
            receiver: Address::new(&peer.link().address, ServiceFlags::NONE),
            sender: Address::new(&(Ipv4Addr::UNSPECIFIED, 0).into(), services),
            nonce: connection.nonce,
            user_agent: self.user_agent.clone(),
            start_height: cx
                .engine
                .chain
                .read()
                .live()
                .tip()
                .height
                .to_u32()
                .cast_signed(),
            relay,
        };
        cx.outbox.send(id, Message::Version(version));
    }
}
