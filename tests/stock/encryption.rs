//! The encrypted transport (BIP324) between our node and Bitcoin Core.

use secureprune_regtest::{Node, NodeBuilder, Value, json, wait_for, wait_until};

use crate::common;

fn start(node: NodeBuilder, has_v2: bool) -> Node {
    let flag = format!("-v2transport={}", u8::from(has_v2));
    node.flag(flag).start().unwrap()
}

/// The node's one row of `getpeerinfo`, once that peer has answered a ping.
fn only_peer(node: &Node) -> Value {
    wait_for("a sole peer", || {
        let peers: Vec<Value> = node.rpc().call_as("getpeerinfo", json!([]))?;
        Ok(match &peers[..] {
            [peer] if peer["bytesrecv_per_msg"]["pong"].is_number() => Some(peer.clone()),
            _ => None,
        })
    })
    .unwrap()
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn either_side_dials_and_falls_back() {
    for we_dial in [true, false] {
        for (we_have_v2, core_has_v2) in [(true, true), (true, false), (false, true)] {
            let ours = start(common::node().flag("-commitment=coinbase"), we_have_v2);
            let core = start(common::core(), core_has_v2);
            let [from, to] = if we_dial {
                [&ours, &core]
            } else {
                [&core, &ours]
            };
            let dial = json!([to.p2p_addr(), "onetry"]);
            from.rpc().call("addnode", dial).unwrap();

            let is_encrypted = we_have_v2 && core_has_v2;
            let [near, far] = [&ours, &core].map(only_peer);
            for peer in [&near, &far] {
                let expected = if is_encrypted { "v2" } else { "v1" };
                assert_eq!(peer["transport_protocol_type"], expected);
            }
            assert_eq!(near["session_id"], far["session_id"]);
            assert_eq!(near["session_id"] != "", is_encrypted);
            assert_eq!(far["servicesnames"].to_string().contains("V2"), we_have_v2);

            // Enough packets for each direction to change its key.
            let blocks = if is_encrypted { 240 } else { 1 };
            core.rpc().mine_to(blocks, &common::address(0)).unwrap();
            ours.wait_for_tip_of(&core).unwrap();
            for _ in 0..blocks {
                ours.rpc().mine_to(1, &common::address(1)).unwrap();
            }
            core.wait_for_tip_of(&ours).unwrap();
            wait_until("both to count the same bytes", || {
                let [near, far] = [&ours, &core].map(only_peer);
                Ok(near["bytessent"] == far["bytesrecv"]
                    && near["bytesrecv"] == far["bytessent"]
                    && near["bytessent_per_msg"] == far["bytesrecv_per_msg"]
                    && near["bytesrecv_per_msg"]["ping"] == far["bytessent_per_msg"]["ping"])
            })
            .unwrap();
            assert_eq!(only_peer(&core)["id"], far["id"]);
        }
    }
}
