//! What has come and gone, numbered as Bitcoin Core numbers it.

use bitcoin::Txid;

use super::Entry;

/// An arrival or a departure, with the pool's sequence just before it.
#[derive(Debug, Clone)]
pub enum Change {
    Added(Box<Entry>, u64),
    /// For any reason but a block that has it.
    Removed(Txid, u64),
}

#[derive(Default)]
pub(super) struct Journal {
    /// Of all changes, those that are not listed too.
    count: u64,
    untold: Vec<Change>,
}

impl Journal {
    pub fn sequence(&self) -> u64 {
        self.count + 1
    }

    pub fn added(&mut self, entry: Entry) {
        self.count += 1;
        self.untold.push(Change::Added(Box::new(entry), self.count));
    }

    pub fn removed(&mut self, txid: Txid) {
        self.count += 1;
        self.untold.push(Change::Removed(txid, self.count));
    }

    /// A transaction that is mined takes a number, but its block says the rest.
    pub fn mined(&mut self) {
        self.count += 1;
    }

    pub fn take(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.untold)
    }
}
