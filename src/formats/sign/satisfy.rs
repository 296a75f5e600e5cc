//! The stack that satisfies a miniscript, chosen as Core chooses it.
//!
//! `miniscript`'s own satisfier panics on some valid scripts, and takes exponential time on others.
//! This one makes a single pass from the leaves up.

use bitcoin::TapLeafHash;
use bitcoin::hashes::hash160;
use miniscript::iter::TreeLike;
use miniscript::{Miniscript, ScriptContext, Terminal, ToPublicKey};

use super::assemble::Parts;
use crate::formats::psbt::input;

const MAX_STACK_ITEMS: usize = 1000;

/// Items from the bottom of the stack up.
#[derive(Clone, Default)]
struct Stack<'a> {
    items: Vec<&'a [u8]>,
    is_signed: bool,
}

/// One way through a script, if there is any.
type Way<'a> = Option<Stack<'a>>;

/// How to make a fragment succeed, and how to make it fail without ending the script.
struct Ways<'a> {
    pass: Way<'a>,
    fail: Way<'a>,
}

/// `leaf` is the script's hash if it is a tapscript.
pub(super) fn satisfy<'a, Key: ToPublicKey, Ctx: ScriptContext>(
    script: &Miniscript<Key, Ctx>,
    leaf: Option<TapLeafHash>,
    parts: &Parts<'a>,
) -> Option<Vec<&'a [u8]>> {
    let mut done = Vec::new();
    for step in script.post_order_iter() {
        let children = done.split_off(done.len().checked_sub(step.child_indices.len())?);
        done.push(ways(&step.node.node, &children, leaf, parts)?);
    }
    Some(done.pop()?.pass?.items)
}

fn ways<'a, Key: ToPublicKey, Ctx: ScriptContext>(
    node: &Terminal<Key, Ctx>,
    children: &[Ways<'a>],
    leaf: Option<TapLeafHash>,
    parts: &Parts<'a>,
) -> Option<Ways<'a>> {
    use Terminal::*;
    let signature = |key: &Key| match leaf {
        Some(_) => parts.signature(&key.to_x_only_pubkey().serialize(), leaf),
        None => parts.signature(&key.to_public_key().to_bytes(), None),
    };
    let hashed_key = |hash: &hash160::Hash| {
        let key = parts.key(hash);
        let (given, key) = (
            key.and_then(|k| parts.signature(k, leaf)),
            key.and_then(item),
        );
        (then(&signed(given), &key), then(&item(&[]), &key))
    };
    let preimage = |kind, hash: &[u8]| (parts.preimage(kind, hash).and_then(item), item(&[0; 32]));
    let nothing = |suffices: bool| suffices.then(Stack::default);
    let (zero, one) = (item(&[]), item(&[1]));
    let (pass, fail) = match (node, children) {
        (True, _) => (nothing(true), None),
        (False, _) => (None, nothing(true)),
        (PkK(key), _) => (signed(signature(key)), zero),
        (RawPkH(hash), _) => hashed_key(hash),
        (After(time), _) => (nothing(parts.is_after((*time).into())), None),
        (Older(wait), _) => (nothing(parts.is_older((*wait).into())), None),
        (Sha256(hash), _) => preimage(input::SHA256, &Key::to_sha256(hash)[..]),
        (Hash256(hash), _) => preimage(input::HASH256, &Key::to_hash256(hash)[..]),
        (Ripemd160(hash), _) => preimage(input::RIPEMD160, &Key::to_ripemd160(hash)[..]),
        (Hash160(hash), _) => preimage(input::HASH160, &Key::to_hash160(hash)[..]),
        (Multi(keys), _) => {
            let chosen = shortest(keys.k(), keys.iter().map(signature));
            let pass = chosen.and_then(|all| stack(all.into_iter().flatten(), true));
            (then(&zero, &pass), zeros(keys.k() + 1))
        }
        (MultiA(keys), _) => {
            let chosen = shortest(keys.k(), keys.iter().rev().map(signature));
            let items = chosen.map(|all| all.into_iter().map(Option::unwrap_or_default));
            (items.and_then(|all| stack(all, true)), zeros(keys.n()))
        }
        (Alt(_) | Swap(_) | Check(_) | ZeroNotEqual(_), [x]) => (x.pass.clone(), x.fail.clone()),
        (DupIf(_), [x]) => (then(&x.pass, &one), zero),
        (NonZero(_), [x]) => (x.pass.clone(), zero),
        (Verify(_), [x]) => (x.pass.clone(), None),
        (AndV(..), [x, y]) => (then(&y.pass, &x.pass), None),
        (AndB(..), [x, y]) => (then(&y.pass, &x.pass), then(&y.fail, &x.fail)),
        (AndOr(..), [x, y, z]) => (
            either(then(&y.pass, &x.pass), then(&z.pass, &x.fail)),
            then(&z.fail, &x.fail),
        ),
        (OrB(..), [x, z]) => (
            either(then(&z.fail, &x.pass), then(&z.pass, &x.fail)),
            then(&z.fail, &x.fail),
        ),
        (OrC(..) | OrD(..), [x, z]) => (
            either(x.pass.clone(), then(&z.pass, &x.fail)),
            then(&z.fail, &x.fail),
        ),
        (OrI(..), [x, z]) => (
            either(then(&x.pass, &one), then(&z.pass, &zero)),
            either(then(&x.fail, &one), then(&z.fail, &zero)),
        ),
        (Thresh(threshold), _) => at_least(threshold.k(), children),
        // A script that was read from its bytes has no `PkH`.
        _ => return None,
    };
    Some(Ways { pass, fail })
}

/// The ways to make exactly `required` of the `children` pass, and none of them.
fn at_least<'a>(required: usize, children: &[Ways<'a>]) -> (Way<'a>, Way<'a>) {
    // By how many have passed so far.
    let mut best = vec![Some(Stack::default())];
    for child in children.iter().rev() {
        let mut next = Vec::from_iter(best.iter().map(|way| then(way, &child.fail)));
        next.push(None);
        for (way, fewer) in next.iter_mut().skip(1).zip(&best).take(required) {
            *way = either(way.take(), then(fewer, &child.pass));
        }
        while next.pop_if(|way| way.is_none()).is_some() {}
        best = next;
    }
    let passing = |count: usize| best.get(count).cloned().flatten();
    (passing(required), passing(0))
}

/// The `signatures` in their places, with only the `required` shortest left.
fn shortest<'a>(
    required: usize,
    signatures: impl Iterator<Item = Option<&'a [u8]>>,
) -> Option<Vec<Option<&'a [u8]>>> {
    let mut signatures = Vec::from_iter(signatures);
    let mut present = Vec::from_iter(signatures.iter_mut().filter(|s| s.is_some()));
    present.sort_by_key(|signature| signature.map(<[u8]>::len));
    for spare in present.get_mut(required..)? {
        **spare = None;
    }
    Some(signatures)
}

fn stack<'a>(items: impl IntoIterator<Item = &'a [u8]>, is_signed: bool) -> Way<'a> {
    let items = Vec::from_iter(items);
    (items.len() <= MAX_STACK_ITEMS).then_some(Stack { items, is_signed })
}

fn item(bytes: &[u8]) -> Way<'_> {
    stack([bytes], false)
}

fn zeros<'a>(count: usize) -> Way<'a> {
    stack(vec![&[][..]; count], false)
}

fn signed(signature: Option<&[u8]>) -> Way<'_> {
    stack([signature?], true)
}

fn then<'a>(below: &Way<'a>, above: &Way<'a>) -> Way<'a> {
    let (below, above) = (below.as_ref()?, above.as_ref()?);
    let items = below.items.iter().chain(&above.items).copied();
    stack(items, below.is_signed || above.is_signed)
}

/// The one without a signature, since anybody could put that in the other's place. Otherwise the
/// smaller.
fn either<'a>(first: Way<'a>, second: Way<'a>) -> Way<'a> {
    let size = |stack: &Stack| stack.items.iter().map(|i| i.len() + 1).sum::<usize>();
    let ways = first.into_iter().chain(second);
    ways.min_by_key(|stack| (stack.is_signed, size(stack)))
}
