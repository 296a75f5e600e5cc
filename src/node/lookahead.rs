//! Searching for the primes of the mempool's coins ahead of the block that will make them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use secureprune_bitcoin::Coin;
use secureprune_bitcoin::transition::Changes;

use crate::base::BackgroundThread;
use crate::consensus::{Height, MAX_BLOCK_WEIGHT};
use crate::engine::{Engine, Event};
use crate::mempool::Entry;

/// After a new tip the search waits this long, since more blocks may follow and void its work.
const PAUSE: Duration = Duration::from_millis(50);
/// Coins in one search. So few stay on this thread, and leave the cores to validation.
const BATCH: usize = 32;

enum News {
    Tip,
    Transaction(Entry),
    Stop,
}

/// The coins that the next block is likely to make, and that have not been searched for.
#[derive(Default)]
struct Backlog {
    coins: VecDeque<Coin>,
    height: Height,
    /// The weight that may still be taken up at this height. It bounds the work that is wasted.
    room: u64,
}

impl Backlog {
    /// The best of the mempool, a block's worth, with room for as much again.
    fn of(engine: &Engine) -> Self {
        let mempool = engine.mempool.lock();
        let mut backlog = Self {
            coins: VecDeque::new(),
            height: engine.chain.read().tip().height + 1,
            room: MAX_BLOCK_WEIGHT,
        };
        let _ = mempool.entries().try_for_each(|entry| backlog.add(entry));
        backlog.room += MAX_BLOCK_WEIGHT;
        backlog
    }

    /// `None` if there is no room.
    fn add(&mut self, entry: &Entry) -> Option<()> {
        self.room = self.room.checked_sub(entry.weight)?;
        let changes = Changes::of(
            std::slice::from_ref(&entry.tx),
            &[entry.txid],
            self.height.to_u32(),
        );
        self.coins.extend(changes.created);
        Some(())
    }

    fn search_some(&mut self, engine: &Engine) {
        let batch: Vec<Coin> = self.coins.drain(..BATCH.min(self.coins.len())).collect();
        engine.chain.primes().find(&batch);
    }
}

/// The thread that does this. A prime depends on its coin's height, so each tip starts it afresh.
pub struct Lookahead {
    news: Sender<News>,
    thread: BackgroundThread,
}

impl Lookahead {
    pub fn start(engine: &Arc<Engine>) -> std::io::Result<Self> {
        let (news, heard) = mpsc::channel();
        let sender = news.clone();
        engine.events.subscribe(move |event| {
            let _ = match event {
                Event::TipChanged(_) => sender.send(News::Tip),
                Event::TransactionAccepted(entry) => sender.send(News::Transaction(entry.clone())),
                _ => Ok(()),
            };
        });
        let engine = Arc::clone(engine);
        let thread = BackgroundThread::default();
        thread.start(
            "primes",
            move || while follow_tip(&engine, &heard).is_some() {},
        )?;
        Ok(Self { news, thread })
    }

    pub fn stop(&self) {
        let _ = self.news.send(News::Stop);
        self.thread.join();
    }
}

/// Searches until the tip changes. `None` if it is to stop.
fn follow_tip(engine: &Engine, heard: &Receiver<News>) -> Option<()> {
    thread::sleep(PAUSE);
    let mut is_quiet = true;
    for news in heard.try_iter() {
        match news {
            News::Tip => is_quiet = false,
            News::Transaction(_) => {}
            News::Stop => return None,
        }
    }
    if !is_quiet {
        return Some(());
    }
    let mut backlog = Backlog::of(engine);
    loop {
        let news = match backlog.coins.is_empty() {
            true => Some(heard.recv().ok()?),
            false => heard.try_recv().ok(),
        };
        match news {
            None => backlog.search_some(engine),
            Some(News::Transaction(entry)) => _ = backlog.add(&entry),
            Some(News::Tip) => return Some(()),
            Some(News::Stop) => return None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering;

    use bitcoin::ScriptBuf;
    use secureprune_regtest::wait_until;

    use super::*;
    use crate::engine::Settings;
    use crate::engine::miner::{self, BlockContents};
    use crate::engine::testing::{mine, spend_reward};

    #[test]
    fn each_prime_is_searched_for_once_and_the_mempools_before_the_block() {
        let directory = tempfile::tempdir().unwrap();
        let engine = Arc::new(Settings::archive().open(directory.path()));
        let searches = || engine.chain.primes().searches.load(Ordering::Relaxed);
        let blocks = mine(&engine, 101);
        assert_eq!(searches(), 101);

        let lookahead = Lookahead::start(&engine).unwrap();
        engine
            .accept_transaction(spend_reward(&engine, blocks[0], 40), Default::default())
            .unwrap();
        wait_until("the search", || Ok(searches() == 101 + 40)).unwrap();

        // A block without it gives its coins another height, and so other primes.
        miner::mine(&engine, &BlockContents::Given(ScriptBuf::new(), Vec::new())).unwrap();
        wait_until("the next search", || Ok(searches() == 102 + 80)).unwrap();
        lookahead.stop();
        let hash = mine(&engine, 1)[0];
        assert_eq!(engine.chain.block(hash).unwrap().unwrap().txids.len(), 2);
        assert_eq!(searches(), 103 + 80);
        engine.events.clear();
    }
}
