//! Which of a wallet's scripts its transactions have shown to have one owner.

use std::collections::BTreeMap;

use bitcoin::{Amount, Script};

use super::State;

/// Disjoint sets of scripts. Each script points to another of its set, and one to itself.
#[derive(Default)]
struct Sets<'a>(BTreeMap<&'a Script, &'a Script>);

impl<'a> Sets<'a> {
    fn root(&mut self, mut script: &'a Script) -> &'a Script {
        loop {
            let parent = *self.0.entry(script).or_insert(script);
            if parent == script {
                return script;
            }
            // Halves the way for the next search.
            let grandparent = self.0[parent];
            self.0.insert(script, grandparent);
            script = grandparent;
        }
    }

    fn join(&mut self, one: &'a Script, other: &'a Script) {
        let (one, other) = (self.root(one), self.root(other));
        self.0.insert(one, other);
    }
}

impl State {
    /// Every script that was ever paid, with what it can spend now. The inputs and the change of one
    /// transaction are in one group.
    pub fn groupings(&self) -> Vec<Vec<(&Script, Amount)>> {
        let mut sets = Sets::default();
        let transactions = self.ledger.transactions().values();
        for known in transactions.clone() {
            let spent = known.debits.values();
            let change = (known.tx.output.iter()).filter(|o| self.keys.is_change(&o.script_pubkey));
            if let Some(first) = spent.clone().next() {
                for output in spent.chain(change) {
                    sets.join(&first.script_pubkey, &output.script_pubkey);
                }
            }
        }
        let receipts = self.ledger.receipts().flat_map(|r| r.outputs.values());
        let paid = transactions
            .flat_map(|known| &known.tx.output)
            .chain(receipts);
        for output in paid.filter(|output| self.keys.owns(&output.script_pubkey)) {
            sets.root(&output.script_pubkey);
        }

        let scripts = sets.0.keys().map(|script| (*script, Amount::ZERO));
        let mut balances = BTreeMap::from_iter(scripts);
        for coin in self.unspent().filter(|coin| coin.trusted && !coin.immature) {
            *balances.entry(&coin.output.script_pubkey).or_default() += coin.output.value;
        }
        let mut groups: BTreeMap<&Script, Vec<_>> = BTreeMap::new();
        for (script, balance) in balances {
            (groups.entry(sets.root(script)).or_default()).push((script, balance));
        }
        groups.into_values().collect()
    }
}
