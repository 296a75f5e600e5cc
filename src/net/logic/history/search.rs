//! Getting one pruned block: from K pieces of its stripe, or from a peer that has it.
//!
//! Pieces are grouped by their roots, so no subset is ever tried. Each source is asked once, and at
//! most once more for each group that is chosen. Only the chosen group's pieces are kept, so liars
//! cannot fill the memory.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use secureprune_bitcoin::history::{Code, Piece, Root, Roots, ShareId};

use crate::consensus::BlockId;
use crate::net::PeerId;
use crate::net::job::Material;
use crate::net::limits::Timeouts;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// This node's own share.
    Own,
    Peer(PeerId),
}

impl Source {
    pub fn peer(self) -> Option<PeerId> {
        match self {
            Self::Own => None,
            Self::Peer(id) => Some(id),
        }
    }
}

/// What a source says it has of the block: a share, or with `None` the block itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offer {
    pub source: Source,
    pub share: Option<ShareId>,
}

pub enum Step {
    Ask(Vec<Offer>),
    Open(Material),
    Wait,
    /// Nothing more can be done with these offers.
    Stuck,
}

/// Who gave the material that has been opened.
pub struct Origin {
    pub sources: Vec<Source>,
    /// The root of its proofs, if it came with such.
    pub proofs: Option<Root>,
    /// It was the block itself.
    pub is_copy: bool,
    /// Those that were asked in vain.
    pub others: Vec<Source>,
}

pub struct Search {
    pub block: BlockId,
    since: Duration,
    tries: BTreeMap<Offer, Try>,
    /// The group whose pieces are kept, and those by their index.
    chosen: Option<Roots>,
    pieces: BTreeMap<u16, Piece>,
    /// No group of proofs is large enough, so pieces are grouped by their bodies alone.
    is_without_proofs: bool,
    state: State,
}

enum State {
    Gathering,
    /// A whole block has come.
    Copied(Offer, Vec<u8>),
    /// A job has the material of these offers.
    Opening(Vec<Offer>),
    /// The block has been handed on. If it is still wanted after this time, it is fetched again.
    Done(Duration),
}

#[derive(Default)]
struct Try {
    /// When it was asked, if the answer has yet to come.
    asked_at: Option<Duration>,
    roots: Option<Roots>,
    /// It has nothing, or what it has is false.
    is_out: bool,
}

/// The offers that one step may count on.
struct Round<'a> {
    offers: &'a [Offer],
    now: Duration,
    timeouts: Timeouts,
    is_spoiled: &'a dyn Fn(Root) -> bool,
}

impl Search {
    pub fn new(block: BlockId, now: Duration) -> Self {
        Self {
            block,
            since: now,
            tries: BTreeMap::new(),
            chosen: None,
            pieces: BTreeMap::new(),
            is_without_proofs: false,
            state: State::Gathering,
        }
    }

    pub fn is_opening(&self) -> bool {
        matches!(self.state, State::Opening(_))
    }

    /// Whether `source` has been asked for the whole block, and has not answered.
    pub fn awaits_copy(&self, source: Source) -> bool {
        let share = None;
        (self.tries.get(&Offer { source, share })).is_some_and(|it| it.asked_at.is_some())
    }

    /// Takes the answer to a request for the whole block.
    pub fn received_copy(&mut self, source: Source, bytes: Option<Vec<u8>>) {
        let share = None;
        let offer = Offer { source, share };
        match (self.tries.get_mut(&offer), bytes, &self.state) {
            (Some(attempt), Some(bytes), State::Gathering) => {
                attempt.asked_at = None;
                self.state = State::Copied(offer, bytes);
            }
            // It may be asked again, if the copy that has come first is false.
            (Some(_), Some(_), _) => drop(self.tries.remove(&offer)),
            (Some(attempt), None, _) => (attempt.asked_at, attempt.is_out) = (None, true),
            (None, ..) => {}
        }
    }

    /// Takes the answer to a request for a piece. Any other piece than the one offered is as none.
    pub fn received_piece(&mut self, source: Source, piece: Option<Piece>) {
        let is_awaited = |(offer, attempt): &(&Offer, &mut Try)| {
            offer.source == source && offer.share.is_some() && attempt.asked_at.is_some()
        };
        let Some((offer, attempt)) = self.tries.iter_mut().find(is_awaited) else {
            return;
        };
        attempt.asked_at = None;
        let height = self.block.height.to_u32();
        let piece =
            piece.filter(|it| Some(it.share()) == offer.share && it.heights().contains(&height));
        let Some((roots, piece)) = piece.map(|piece| (piece.roots(), piece)) else {
            return attempt.is_out = true;
        };
        if *attempt.roots.get_or_insert(roots) != roots {
            return attempt.is_out = true;
        }
        let group = self.group_of(roots);
        let has_room = self.pieces.len() < piece.share().code().needed();
        if *self.chosen.get_or_insert(group) == group && has_room {
            self.pieces.insert(piece.share().index(), piece);
        }
    }

    /// Ends the job of [`Step::Open`], and says whose material it was. If that was false, they are out.
    pub fn opened(&mut self, is_true: bool, now: Duration, timeouts: Timeouts) -> Option<Origin> {
        let State::Opening(offers) = std::mem::replace(&mut self.state, State::Gathering) else {
            return None;
        };
        let (chosen, is_coded) = (
            self.chosen.take(),
            offers.iter().all(|it| it.share.is_some()),
        );
        self.pieces.clear();
        let others = self.tries.iter().filter(|(offer, attempt)| {
            let is_timely = (attempt.asked_at).is_some_and(|time| now <= time + timeouts.answer());
            let agrees = attempt
                .roots
                .is_some_and(|it| Some(self.group_of(it)) == chosen);
            !offers.contains(offer) && !is_timely && !agrees
        });
        let origin = Origin {
            sources: offers.iter().map(|offer| offer.source).collect(),
            proofs: chosen.filter(|_| is_coded).and_then(|roots| roots.proofs),
            is_copy: !is_coded,
            others: others.map(|(offer, _)| offer.source).collect(),
        };
        for offer in offers {
            self.tries.entry(offer).or_default().is_out = true;
        }
        if is_true {
            self.state = State::Done(now + timeouts.answer());
        }
        Some(origin)
    }

    /// What to do next. `offers` are in the order in which to ask, and proofs whose root `is_spoiled`
    /// are known to be false.
    pub fn step(
        &mut self,
        offers: &[Offer],
        is_spoiled: &dyn Fn(Root) -> bool,
        now: Duration,
        timeouts: Timeouts,
    ) -> Step {
        match std::mem::replace(&mut self.state, State::Gathering) {
            State::Gathering => {}
            State::Done(until) if now > until => *self = Self::new(self.block, now),
            State::Copied(offer, bytes) => {
                self.state = State::Opening(vec![offer]);
                return Step::Open(Material::Block(bytes));
            }
            other => {
                self.state = other;
                return Step::Wait;
            }
        }
        // Those that have left, or have withdrawn their offer, count only for the pieces that are here.
        let is_offered = BTreeSet::from_iter(offers);
        let is_kept = |offer: &Offer, attempt: &Try| {
            let is_here = |share: ShareId| self.pieces.contains_key(&share.index());
            let group = attempt.roots.map(|it| group_of(it, self.is_without_proofs));
            offer.share.is_some_and(is_here) && group == self.chosen
        };
        (self.tries).retain(|offer, attempt| is_offered.contains(offer) || is_kept(offer, attempt));

        let round = Round {
            offers,
            now,
            timeouts,
            is_spoiled,
        };
        let step = (self.use_group(&round))
            .or_else(|| prefers_copy(offers).then(|| self.ask_for_copy(&round))?)
            .or_else(|| self.ask_for_pieces(&round))
            .or_else(|| self.ask_for_copy(&round))
            .unwrap_or_else(|| self.fall_back(&round));
        if let Step::Ask(asked) = &step {
            for offer in asked {
                self.tries.entry(*offer).or_default().asked_at = Some(now);
            }
        }
        step
    }

    /// Goes on with a group that K different shares have claimed, if there is one.
    fn use_group(&mut self, round: &Round) -> Option<Step> {
        let groups = self.groups(round, self.is_without_proofs);
        let mut whole = groups.into_iter().filter(|(_, members)| is_enough(members));
        let first = whole.next()?;
        let is_chosen = |(roots, _): &(Roots, _)| Some(*roots) == self.chosen;
        let (roots, members) = whole.find(is_chosen).unwrap_or(first);
        if self.chosen.replace(roots) != Some(roots) {
            self.pieces.clear();
        }
        let needed = members[0].1.code().needed();
        if self.pieces.len() == needed {
            self.state = State::Opening(members.iter().map(|(offer, _)| *offer).collect());
            return Some(Step::Open(Material::Pieces {
                pieces: std::mem::take(&mut self.pieces).into_values().collect(),
                with_proofs: roots.proofs.is_some(),
            }));
        }
        let is_asked = |offer| self.tries[offer].asked_at.is_some();
        let asked = members.iter().filter(|(offer, _)| is_asked(offer));
        let mut indexes = BTreeSet::from_iter(asked.map(|(_, share)| share.index()));
        indexes.extend(self.pieces.keys());
        let count = needed.saturating_sub(indexes.len());
        let again = members.iter().filter(|(_, it)| indexes.insert(it.index()));
        Some(ask(again.take(count).map(|(offer, _)| *offer)))
    }

    fn ask_for_copy(&self, round: &Round) -> Option<Step> {
        let copies = || round.offers.iter().filter(|offer| offer.share.is_none());
        if copies().any(|offer| self.is_expected(offer, round)) {
            return Some(Step::Wait);
        }
        let fresh = copies().filter(|offer| !self.tries.contains_key(offer));
        let fresh = Vec::from_iter(fresh.take(1 + self.setbacks(round)).copied());
        (!fresh.is_empty()).then_some(Step::Ask(fresh))
    }

    /// Asks for as many pieces as the most promising group lacks, and one more for each setback.
    fn ask_for_pieces(&self, round: &Round) -> Option<Step> {
        let groups = self.groups(round, self.is_without_proofs);
        let shares = || (round.offers.iter()).filter_map(|offer| Some((*offer, offer.share?)));
        ways(round.offers).flatten().find_map(|code| {
            let of_code = || shares().filter(move |(_, share)| share.code() == code);
            let fresh = || of_code().filter(|(offer, _)| !self.tries.contains_key(offer));
            let expected = of_code().filter(|(offer, _)| self.is_expected(offer, round));
            let expected = BTreeSet::from_iter(expected.map(|(_, share)| share));
            let leads = groups.values().filter(|it| it[0].1.code() == code);
            let mut leads = Vec::from_iter(leads.map(|members| distinct(members)));
            leads.sort_by_key(|lead| std::cmp::Reverse(lead.len()));
            leads.into_iter().chain([BTreeSet::new()]).find_map(|lead| {
                let mut shares = &lead | &expected;
                let lacking = code.needed().saturating_sub(shares.len());
                // Liars may all claim one index, so the spare requests go to repeated ones too.
                let (new, repeated): (Vec<_>, Vec<_>) =
                    fresh().partition(|(_, share)| shares.insert(*share));
                let count = lacking + lacking.min(1) * self.setbacks(round);
                let asked = new.iter().chain(&repeated).take(count);
                (new.len() >= lacking).then(|| ask(asked.map(|(offer, _)| *offer)))
            })
        })
    }

    /// With nobody left to ask: waits for slow answers, does without the proofs, or gives up for now.
    fn fall_back(&mut self, round: &Round) -> Step {
        let (now, timeouts) = (round.now, round.timeouts);
        if !self.is_without_proofs && self.groups(round, true).values().any(|it| is_enough(it)) {
            // True proofs are worth a wait, since working them out costs as much as mining.
            if now >= self.since + timeouts.grace() {
                (self.is_without_proofs, self.chosen) = (true, None);
                return self.use_group(round).unwrap_or(Step::Wait);
            }
            return Step::Wait;
        }
        let mut asked = self.tries.values().filter_map(|attempt| attempt.asked_at);
        if asked.any(|time| now <= time + timeouts.stall()) {
            return Step::Wait;
        }
        self.pieces.clear();
        if now > self.since + timeouts.stall() {
            *self = Self::new(self.block, now);
        }
        Step::Stuck
    }

    /// The offers that have claimed each root, and are not late.
    fn groups(
        &self,
        round: &Round,
        is_without_proofs: bool,
    ) -> BTreeMap<Roots, Vec<(Offer, ShareId)>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (offer, attempt) in &self.tries {
            let group = attempt.roots.map(|it| group_of(it, is_without_proofs));
            if let Some((group, share)) = group.zip(offer.share)
                && !attempt.is_out
                && !round.is_late(attempt)
                && !group.proofs.is_some_and(round.is_spoiled)
            {
                groups.entry(group).or_default().push((*offer, share));
            }
        }
        groups
    }

    fn group_of(&self, roots: Roots) -> Roots {
        group_of(roots, self.is_without_proofs)
    }

    /// Whether its answer is awaited, and not late.
    fn is_expected(&self, offer: &Offer, round: &Round) -> bool {
        (self.tries.get(offer)).is_some_and(|it| it.asked_at.is_some() && !round.is_late(it))
    }

    /// How many have been late, had nothing or have brought up another root. So each round of asking
    /// can be twice as wide as the last, and silent liars cost few waits.
    fn setbacks(&self, round: &Round) -> usize {
        let failed = (self.tries.values()).filter(|it| it.is_out || round.is_late(it));
        let roots = BTreeSet::from_iter(self.tries.values().filter_map(|it| it.roots));
        failed.count() + roots.len().saturating_sub(1)
    }
}

impl Round<'_> {
    fn is_late(&self, attempt: &Try) -> bool {
        (attempt.asked_at).is_some_and(|time| self.now > time + self.timeouts.answer())
    }
}

/// The codes that `offers` have enough of, each as good as the last of its first K offers. `None`
/// stands for a whole block.
fn ways(offers: &[Offer]) -> impl Iterator<Item = Option<Code>> {
    let mut counts = BTreeMap::<Option<Code>, usize>::new();
    let codes = offers.iter().map(|offer| offer.share.map(ShareId::code));
    codes.filter(move |code| {
        let count = counts.entry(*code).or_default();
        *count += 1;
        *count == code.map_or(1, Code::needed)
    })
}

/// Whether the whole block is asked for first.
pub fn prefers_copy(offers: &[Offer]) -> bool {
    ways(offers).next() == Some(None)
}

fn group_of(roots: Roots, is_without_proofs: bool) -> Roots {
    let proofs = roots.proofs.filter(|_| !is_without_proofs);
    Roots { proofs, ..roots }
}

fn distinct(members: &[(Offer, ShareId)]) -> BTreeSet<ShareId> {
    members.iter().map(|(_, share)| *share).collect()
}

/// A root commits to K, so all members have the same.
fn is_enough(members: &[(Offer, ShareId)]) -> bool {
    (members.first()).is_some_and(|(_, share)| distinct(members).len() >= share.code().needed())
}

fn ask(offers: impl Iterator<Item = Offer>) -> Step {
    match Vec::from_iter(offers) {
        offers if offers.is_empty() => Step::Wait,
        offers => Step::Ask(offers),
    }
}
