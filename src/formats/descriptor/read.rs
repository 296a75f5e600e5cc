//! From a descriptor's text to `miniscript`'s form of it, and back.
//!
//! `miniscript` lacks `rawtr`, `sortedmulti_a` and a bare `sortedmulti`. Each is read as its nearest
//! relative, with a [`Variation`] that says how it differs.

use std::sync::Arc;

use miniscript::descriptor::{DescriptorSecretKey, KeyMap, TapTree};
use miniscript::{
    Descriptor, DescriptorPublicKey, ExtParams, Miniscript, MiniscriptKey, Terminal, ToPublicKey,
};

use super::text::{argument, arguments, map_words};
use super::{DescriptorError, SECP, Template, invalid};

/// The most levels of a taproot tree (BIP341).
const MAX_TREE_DEPTH: usize = 128;
const SORTED: &str = "sorted";

/// How a descriptor differs from its template.
#[derive(Clone)]
pub(super) enum Variation {
    None,
    /// `rawtr`: the key of the template's `tr` is the output key itself.
    Untweaked,
    /// The keys of a bare `multi` are sorted.
    SortedBare,
    /// For each leaf of a `tr`, from the left: whether it is a `multi_a` whose keys are sorted.
    SortedLeaves(Vec<bool>),
}

/// `body` with public keys, and the private keys that were in it.
pub(super) fn split_secrets(body: &str) -> (String, KeyMap) {
    let mut secrets = KeyMap::new();
    let public = map_words(body, |word| {
        let secret: DescriptorSecretKey = word.parse().ok()?;
        let public = secret.to_public(&SECP).ok()?;
        let text = public.to_string();
        secrets.insert(public, secret);
        Some(text)
    });
    (public, secrets)
}

/// The template of a text that has only public keys, and no `musig`.
pub(super) fn read(public: &str) -> Result<(Template, Variation), DescriptorError> {
    let key = |text: &str| text.parse::<DescriptorPublicKey>().map_err(invalid);
    let (template, variation) = if let Some(only) = argument(public, "rawtr") {
        (Template::new_tr(key(only)?, None), Variation::Untweaked)
    } else if let Some(inside) = argument(public, "sortedmulti") {
        (format!("multi({inside})").parse(), Variation::SortedBare)
    } else if let Some((internal, tree)) = argument(public, "tr").and_then(|a| a.split_once(',')) {
        let mut sorted = Vec::new();
        let tree = read_tree(tree, 0, &mut sorted)?;
        let template = Template::new_tr(key(internal)?, Some(tree));
        (template, Variation::SortedLeaves(sorted))
    } else {
        (public.parse(), Variation::None)
    };
    Ok((template.map_err(invalid)?, variation))
}

fn read_tree(
    text: &str,
    depth: usize,
    sorted: &mut Vec<bool>,
) -> Result<TapTree<DescriptorPublicKey>, DescriptorError> {
    let Some(branches) = text.strip_prefix('{').and_then(|t| t.strip_suffix('}')) else {
        let unsorted = (text.strip_prefix(SORTED)).filter(|rest| rest.starts_with("multi_a("));
        sorted.push(unsorted.is_some());
        let text = unsorted.unwrap_or(text);
        // A key that comes twice makes other miniscript malleable. Here it counts twice. And
        // `miniscript` overrates the stack of a `multi_a`, which always fits.
        let allowed = match argument(text, "multi_a") {
            Some(_) => ExtParams::sane()
                .repeated_pk()
                .exceed_resource_limitations(),
            None => ExtParams::sane(),
        };
        let leaf = Miniscript::from_str_ext(text, &allowed).map_err(invalid)?;
        return Ok(TapTree::Leaf(Arc::new(leaf)));
    };
    if depth == MAX_TREE_DEPTH {
        return Err(invalid(format!(
            "tr() supports at most {MAX_TREE_DEPTH} nesting levels"
        )));
    }
    let [left, right] = arguments(branches)[..] else {
        return Err(invalid("a branch of tr() needs exactly two parts"));
    };
    let left = read_tree(left, depth + 1, sorted)?;
    Ok(TapTree::combine(left, read_tree(right, depth + 1, sorted)?))
}

impl Variation {
    /// Without a checksum.
    pub(super) fn print<Key: MiniscriptKey>(&self, descriptor: &Descriptor<Key>) -> String {
        match (self, descriptor) {
            (Self::Untweaked, _) => format!("raw{descriptor:#}"),
            (Self::SortedBare, _) => format!("{SORTED}{descriptor:#}"),
            (Self::SortedLeaves(sorted), Descriptor::Tr(tr)) => {
                let tree = tr.tap_tree().as_ref();
                let tree = tree.map(|tree| print_tree(tree, &mut sorted.iter()));
                format!("tr({},{})", tr.internal_key(), tree.unwrap_or_default())
            }
            _ => format!("{descriptor:#}"),
        }
    }

    /// Sorts the keys that are to be sorted, now that they are derived.
    pub(super) fn sort<Key: ToPublicKey>(
        &self,
        descriptor: Descriptor<Key>,
    ) -> Result<Descriptor<Key>, miniscript::Error> {
        match (self, &descriptor) {
            (Self::SortedBare, Descriptor::Bare(bare)) => {
                let mut node = bare.as_inner().node.clone();
                if let Terminal::Multi(keys) = &mut node {
                    (keys.data_mut()).sort_by_cached_key(|key| key.to_public_key().to_bytes());
                }
                Descriptor::new_bare(Miniscript::from_ast(node)?)
            }
            (Self::SortedLeaves(sorted), Descriptor::Tr(tr)) if sorted.contains(&true) => {
                let tree = tr.tap_tree().as_ref();
                let tree = tree.map(|tree| sort_tree(tree, &mut sorted.iter()));
                Descriptor::new_tr(tr.internal_key().clone(), tree.transpose()?)
            }
            _ => Ok(descriptor),
        }
    }
}

type Marks<'a> = std::slice::Iter<'a, bool>;

fn print_tree<Key: MiniscriptKey>(tree: &TapTree<Key>, sorted: &mut Marks) -> String {
    match tree {
        TapTree::Tree { left, right, .. } => {
            let left = print_tree(left, sorted);
            format!("{{{left},{}}}", print_tree(right, sorted))
        }
        TapTree::Leaf(leaf) => match sorted.next() {
            Some(true) => format!("{SORTED}{leaf}"),
            _ => leaf.to_string(),
        },
    }
}

fn sort_tree<Key: ToPublicKey>(
    tree: &TapTree<Key>,
    sorted: &mut Marks,
) -> Result<TapTree<Key>, miniscript::Error> {
    match tree {
        TapTree::Tree { left, right, .. } => {
            let left = sort_tree(left, sorted)?;
            Ok(TapTree::combine(left, sort_tree(right, sorted)?))
        }
        TapTree::Leaf(leaf) => match (sorted.next(), &leaf.node) {
            (Some(true), Terminal::MultiA(keys)) => {
                let mut keys = keys.clone();
                (keys.data_mut()).sort_by_cached_key(|key| key.to_x_only_pubkey().serialize());
                let leaf = Miniscript::from_ast(Terminal::MultiA(keys))?;
                Ok(TapTree::Leaf(Arc::new(leaf)))
            }
            _ => Ok(tree.clone()),
        },
    }
}
