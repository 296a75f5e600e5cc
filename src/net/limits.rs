//! Every bound on what a peer can make this node hold or wait for. `docs/peers.md` lists them.

use std::time::Duration;

/// Connections made to addresses that peers have told us of.
pub const AUTOMATIC_PEERS: usize = 8;
/// Connections for blocks alone, which only `addconnection` makes.
pub const BLOCK_RELAY_PEERS: usize = 2;
/// Those two kinds, seed nodes and feelers together.
pub const CHOSEN_PEERS: usize = AUTOMATIC_PEERS + BLOCK_RELAY_PEERS + 1;
/// Connections held at once for `-addnode` and `addnode add`.
pub const ADDED_PEERS: usize = 8;
/// Sockets beyond `-maxconnections`, for those that are yet to be admitted, refused or closed.
pub const SPARE_SOCKETS: usize = 4;
/// Addresses kept, and addresses taken from one connection.
pub const ADDRESSES: usize = 1_000;
/// Hosts that are refused because they lied.
pub const DISCOURAGED_HOSTS: usize = 10_000;

/// What a message counts for at least, so that `-maxreceivebuffer` also bounds the number of messages.
pub const MESSAGE_COST: usize = 1_024;
/// A peer with this many bytes waiting for it, beyond `-maxsendbuffer`, is not reading.
pub const SEND_BYTES: usize = 10_000_000;
/// Blocks, their hints and transactions that one peer has asked for and not yet been sent.
pub const QUEUED_ITEMS: usize = 50_000;
/// The same for all other requests: headers, manifests, chunks, shares and pings.
pub const QUEUED_REQUESTS: usize = 1_024;
/// The same for coin proofs.
pub const QUEUED_COIN_PROOFS: usize = 16;
/// The same for `getblocktxn`, which can be large.
pub const QUEUED_BLOCK_PARTS: usize = 64;

/// Blocks asked of one peer, counted from the oldest that it has not sent.
pub const BLOCKS_IN_FLIGHT: usize = 64;
/// The same for a peer that is far away, as long as its blocks come to no more than these bytes.
pub const FAR_BLOCKS_IN_FLIGHT: usize = 512;
pub const FAR_BYTES_IN_FLIGHT: usize = 4_000_000;
/// How far past a validated tip, or a snapshot, blocks are fetched.
pub const BLOCK_WINDOW: u32 = 1_024;
/// Stored blocks that have led nowhere, and their bytes, at which blocks are fetched one by one.
pub const WASTED_BLOCKS: usize = 320;
pub const WASTED_BYTES: usize = 32_000_000;
/// Past that, the first and the longest time for which those who may add to them are asked for none.
pub const FIRST_WASTE_PAUSE: Duration = Duration::from_secs(1);
pub const LONGEST_WASTE_PAUSE: Duration = Duration::from_secs(60);
/// Bytes of blocks that wait in memory for the rest of their branch.
pub const WAITING_BYTES: usize = 32_000_000;
/// How far beyond k blocks a stock node, or one that makes shares, may be behind, for pruning to wait for it.
pub const AWAITED_BLOCKS: u32 = 2_000;
/// Compact blocks of one peer that are being rebuilt.
pub const COMPACT_BLOCKS: usize = 3;
/// The largest transaction that is kept for that outside the mempool.
pub const EXTRA_TRANSACTION_BYTES: usize = 100_000;
/// Chunks asked of one peer.
pub const CHUNKS_IN_FLIGHT: usize = 8;
/// Unfinished snapshots kept on disk.
pub const DOWNLOADS: usize = 3;
/// No block adds more than this to a snapshot.
pub const SNAPSHOT_BYTES_PER_BLOCK: u64 = 4_000_000;
/// How often a peer may deny having a block that it claims.
pub const DENIALS: u32 = 4;
/// How many offers a peer may withdraw when asked for the manifest.
pub const WITHDRAWALS: u32 = 64;
/// What a withdrawal counts for once the peer has sent the manifest, and so has granted a lease.
pub const BROKEN_LEASE: u32 = 16;

/// Pruned blocks, or their stripes, that are being fetched at once.
pub const HISTORY_SEARCHES: usize = 8;
/// Blocks that `getblockfrompeer` has asked for, and that have not come.
pub const ASKED_BLOCKS: usize = 1_024;

/// Transactions that one peer has announced and we have not yet asked for.
pub const ANNOUNCED_TRANSACTIONS: usize = 25_000;
/// Transactions asked of one peer.
pub const TRANSACTIONS_IN_FLIGHT: usize = 500;
/// The bytes of the transactions that wait for a parent.
pub const ORPHAN_BYTES: usize = 5_000_000;
/// Refused transactions that are not fetched again.
pub const REJECTS: usize = 120_000;
/// How often an orphan is tried again.
pub const ORPHAN_TRIES: u32 = 25;

/// The bytes and the hash functions of a bloom filter (BIP37).
pub const BLOOM_BYTES: usize = 36_000;
pub const BLOOM_HASHES: u32 = 50;

/// Coin proofs made for all peers together: at once, and then in each second.
pub const COIN_PROOF_BURST: u32 = 30;
pub const COIN_PROOFS_PER_SECOND: u32 = 2;

/// The longest time between pings, and for an answer.
pub const PING_INTERVAL: Duration = Duration::from_secs(120);
pub const PING_TIMEOUT: Duration = Duration::from_secs(20 * 60);
/// How long a peer that the node has chosen has to reach our tip, and then to answer a last `getheaders`.
pub const CATCH_UP: Duration = Duration::from_secs(20 * 60);
pub const LAST_CALL: Duration = Duration::from_secs(2 * 60);
/// The time between announcements of what was submitted here, until a peer fetches it.
pub const REBROADCAST: Duration = Duration::from_secs(10 * 60);
/// How long the peers have to fetch such a transaction before a new one is told of it too.
pub const PROMPT_FETCH: Duration = Duration::from_secs(1);
/// How long a peer that the user has disconnected is left alone, as in Bitcoin Core. For an added
/// peer it counts from the last dial, and a peer of `-connect` has only the shortest wait.
pub const REDIAL_AFTER_USER: Duration = Duration::from_secs(60);
pub const SHORTEST_REDIAL_AFTER_USER: Duration = Duration::from_secs(2);
/// How long the address of a liar is not dialled, and a lying host that is not loopback is refused.
pub const DISCOURAGEMENT: Duration = Duration::from_secs(60 * 60);

/// `-peerpatience`, of which the other timeouts are multiples.
#[derive(Debug, Clone, Copy)]
pub struct Timeouts(pub Duration);

impl Timeouts {
    /// How often the logic must be told the time.
    pub fn tick(self) -> Duration {
        (self.0 / 8).min(Duration::from_millis(250))
    }

    /// After this a peer is passed over, and its requests go to others too.
    pub fn answer(self) -> Duration {
        self.0
    }

    /// After this a peer is dropped, if it has skipped a request or another peer has met it.
    pub fn grace(self) -> Duration {
        self.0 * 5
    }

    /// After this a peer is dropped in any case. It is also the default of `-peertimeout`.
    pub fn stall(self) -> Duration {
        self.0 * 30
    }

    /// The time that an answer of `bytes` adds to a peer's deadline.
    pub fn extension(self, bytes: usize) -> Duration {
        self.0 / 32 + self.transfer(bytes)
    }

    /// The time that `bytes` take at the least rate that counts as timely, half a megabit a second.
    pub fn transfer(self, bytes: usize) -> Duration {
        self.0.mul_f64(bytes as f64 / 131_072.0)
    }

    /// The same at the least rate for which a peer is not dropped, which is an eighth of that.
    pub fn trickle(self, bytes: usize) -> Duration {
        self.transfer(bytes) * 8
    }

    /// The length of a peer's first turn among rival offers. Each later one is twice the last.
    pub fn turn(self) -> Duration {
        self.0 * 2
    }

    /// How much of a turn `bytes` of chunks use up: the first is over at 64 MiB.
    pub fn turn_used(self, bytes: usize) -> Duration {
        self.turn().mul_f64(bytes as f64 / f64::from(64 << 20))
    }

    /// The length of a new lease. Renewals can take it to twice this.
    pub fn lease(self) -> Duration {
        self.0 * 30
    }

    /// The time that fetching a chunk or a block of `bytes` adds to a lease.
    pub fn lease_renewal(self, bytes: usize) -> Duration {
        self.trickle(bytes).max(self.0 / 2)
    }

    /// The wait before peers are asked again for a damaged block, after `rounds` earlier such waits.
    pub fn repair_pause(self, rounds: u32) -> Duration {
        self.0 * (1 << rounds.min(5))
    }

    /// The wait before an address is dialled again, after `failures` failures in a row.
    pub fn redial(self, failures: u32) -> Duration {
        self.0 / 16 * (1 << failures.min(5))
    }
}

#[cfg(test)]
mod tests {
    use secureprune_bitcoin::message::MAX_PAYLOAD_SIZE;

    use super::*;
    use crate::config::NetConfig;

    const MANUAL: &str = include_str!("../../docs/peers.md");

    /// Digits only, so that the manual may group them.
    fn documented(label: &str) -> u64 {
        let start = format!("| {label} | ");
        let row = MANUAL.lines().find_map(|line| line.strip_prefix(&start));
        let number = row.unwrap_or_else(|| panic!("no row for {label:?}"));
        let number = number.split(' ').next().unwrap();
        number.replace(',', "").parse().unwrap()
    }

    #[test]
    fn the_manual_has_the_true_limits() {
        let config = NetConfig::default();
        let timeouts = Timeouts(config.peer_timeout);
        let seconds = |time: Duration| time.as_secs() as usize;
        for (label, value) in [
            ("Connections to gossiped addresses", AUTOMATIC_PEERS),
            ("Connections", config.max_connections),
            ("Connections to added peers", ADDED_PEERS),
            ("Addresses kept, and taken from one connection", ADDRESSES),
            ("Hosts refused for lying", DISCOURAGED_HOSTS),
            ("Message payload", MAX_PAYLOAD_SIZE),
            (
                "Received from a peer and not yet dealt with",
                config.receive_buffer as usize,
            ),
            (
                "Answers that a peer has not read",
                config.send_buffer as usize,
            ),
            ("All that a peer has not read", SEND_BYTES),
            (
                "Blocks, hints and transactions that a peer awaits",
                QUEUED_ITEMS,
            ),
            ("Coin proofs that a peer awaits", QUEUED_COIN_PROOFS),
            (
                "Answers to `getblocktxn` that a peer awaits",
                QUEUED_BLOCK_PARTS,
            ),
            ("Other answers that a peer awaits", QUEUED_REQUESTS),
            ("Coin proofs at once", COIN_PROOF_BURST as usize),
            ("Coin proofs a second", COIN_PROOFS_PER_SECOND as usize),
            ("Blocks asked of a peer", BLOCKS_IN_FLIGHT),
            ("Small blocks asked of a far peer", FAR_BLOCKS_IN_FLIGHT),
            (
                "Blocks fetched past a tip or snapshot",
                BLOCK_WINDOW as usize,
            ),
            ("Stored blocks that have led nowhere", WASTED_BLOCKS),
            ("Their total size", WASTED_BYTES),
            ("Blocks that wait in memory for their branch", WAITING_BYTES),
            ("Denials of a claimed block", DENIALS as usize),
            ("Chunks asked of a peer", CHUNKS_IN_FLIGHT),
            ("Pruned blocks or stripes fetched at once", HISTORY_SEARCHES),
            ("Blocks that `getblockfrompeer` awaits", ASKED_BLOCKS),
            ("Unfinished snapshots on disk", DOWNLOADS),
            ("Snapshot size", SNAPSHOT_BYTES_PER_BLOCK as usize),
            ("Offers withdrawn during a join", WITHDRAWALS as usize),
            ("Transactions announced by a peer", ANNOUNCED_TRANSACTIONS),
            ("Transactions asked of a peer", TRANSACTIONS_IN_FLIGHT),
            ("Transactions that wait for a parent", config.max_orphans),
            ("Their size", ORPHAN_BYTES),
            ("Bloom filter", BLOOM_BYTES),
            ("Its hash functions", BLOOM_HASHES as usize),
            ("Tries for each", ORPHAN_TRIES as usize),
            ("Refused transactions that are remembered", REJECTS),
            ("Blocks kept for a stock node", AWAITED_BLOCKS as usize),
            ("Compact blocks of a peer being rebuilt", COMPACT_BLOCKS),
            (
                "Refused or replaced transactions kept for that",
                config.extra_transactions,
            ),
            ("The size of each", EXTRA_TRANSACTION_BYTES),
            ("Answer", seconds(timeouts.answer())),
            ("Grace", seconds(timeouts.grace())),
            ("Stall", seconds(timeouts.stall())),
            ("First turn", seconds(timeouts.turn())),
            ("New lease", seconds(timeouts.lease())),
            ("Catching up", seconds(CATCH_UP)),
            ("Last call", seconds(LAST_CALL)),
            ("Ping interval", seconds(PING_INTERVAL)),
            ("Ping timeout", seconds(PING_TIMEOUT)),
        ] {
            assert_eq!(documented(label), value as u64, "{label}");
        }
    }
}
