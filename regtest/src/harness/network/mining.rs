//! Mining, and the faucet that takes the rewards.

use std::sync::LazyLock;

use bitcoin::{Address, Amount, BlockHash, Transaction, Txid};

use super::Network;
use crate::harness::{Error, Result, Workload};

/// The faucet before it has any coins. Stored chains pay to these keys, so the seed is for ever.
static FAUCET: LazyLock<Workload> =
    LazyLock::new(|| Workload::new(u64::from_be_bytes(*b"spfaucet")));

/// The most blocks mined before the other nodes are waited for.
const LONGEST_STRIDE: u32 = 50;

impl Network {
    /// Mines on one node, and waits until the nodes that it can reach are as high.
    ///
    /// The faucet takes the rewards.
    pub fn mine(&self, node: usize, blocks: u32) -> Result<Vec<BlockHash>> {
        // A node that runs more than k blocks ahead may prune what its peers still need.
        let k = [self[node].settings(), &self.template]
            .into_iter()
            .find_map(|settings| settings.value("snapshotconfirmations")?.parse().ok());
        let stride = k.unwrap_or(LONGEST_STRIDE).clamp(1, LONGEST_STRIDE);
        // With one address for all, rival miners could make the very same block.
        let address = &FAUCET.addresses()[node % FAUCET.addresses().len()];
        let links = self.links()?;
        let mut hashes = Vec::new();
        for done in (0..blocks).step_by(stride as usize) {
            hashes.extend(
                self[node]
                    .rpc()
                    .mine_to(stride.min(blocks - done), address)?,
            );
            self.wait_for_relay(node, self[node].rpc().height()?, &links)?;
        }
        Ok(hashes)
    }

    /// The faucet's keys, with the coins that they have on this node's chain.
    pub fn faucet(&self, node: usize) -> Result<Workload> {
        let mut faucet = FAUCET.clone();
        faucet.rescan(self[node].rpc())?;
        Ok(faucet)
    }

    /// Pays `amount` to `address` in output 0 of a transaction, and leaves that in the mempool of
    /// `node`. It first mines there until enough rewards are mature.
    ///
    /// Where no mining would be enough it mines nothing, and fails with [`Error::FaucetDry`].
    pub fn fund(&self, node: usize, address: &Address, amount: Amount) -> Result<Txid> {
        let script = address.script_pubkey();
        let dust = script.minimal_non_dust();
        if amount < dust {
            let refusal = format!("{amount} is dust: that address takes {dust} or more");
            return Err(Error::Invalid(refusal));
        }
        self.spend(node, |faucet| faucet.pay(script.clone(), amount))
    }

    /// Sends a payment from the faucet to itself, as traffic. It mines first as `fund` does.
    pub fn pay_self(&self, node: usize) -> Result<Txid> {
        self.spend(node, |faucet| match faucet.coins().count() {
            0 => Err(Error::Funds {
                needed: Amount::ONE_SAT,
                available: Amount::ZERO,
            }),
            coins => faucet.payment(coins.min(2), 2),
        })
    }

    fn spend(
        &self,
        node: usize,
        mut make: impl FnMut(&mut Workload) -> Result<Transaction>,
    ) -> Result<Txid> {
        loop {
            let mut faucet = self.faucet(node)?;
            match make(&mut faucet) {
                Ok(payment) => return self[node].rpc().send(&payment),
                Err(Error::Funds { needed, .. }) if needed > faucet.balance() => {
                    self.mine(node, faucet.blocks_until(needed)?)?;
                }
                Err(error) => return Err(error),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_faucet_keeps_its_keys() {
        let addresses = FAUCET.addresses();
        assert_eq!(addresses.len(), 32);
        assert_eq!(
            [&addresses[0], &addresses[31]].map(Address::to_string),
            [
                "bcrt1qlg75s0pjd72m5tykwpzln2hp0q5clxdldulc5j",
                "bcrt1pgaugmuc6h4aw9hcl595qvc5hjnt5l6hjqnegh9k2pmsyg8tqh37q6dqwde"
            ]
        );
    }
}
