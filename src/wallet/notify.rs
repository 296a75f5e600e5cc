//! `-walletnotify`.

use bitcoin::Txid;

use super::State;
use super::ledger::Place;
use crate::base::shell;

impl State {
    /// Starts the command for each transaction that has changed since the last call.
    pub(super) fn tell_news(&mut self) {
        let news = self.ledger.take_news();
        if let Some(template) = &self.settings.notify {
            for (txid, place) in news {
                shell::start("-walletnotify", command(template, &self.name, txid, place));
            }
        }
    }
}

/// The name goes in last, so that nothing in it is taken for a placeholder.
fn command(template: &str, wallet: &str, txid: Txid, place: Option<Place>) -> String {
    let (block, height) = place.map_or(("unconfirmed".into(), -1), |place| {
        (place.block.to_string(), i64::from(place.height))
    });
    template
        .replace("%s", &txid.to_string())
        .replace("%b", &block)
        .replace("%h", &height.to_string())
        .replace("%w", &shell::quote(wallet))
}
