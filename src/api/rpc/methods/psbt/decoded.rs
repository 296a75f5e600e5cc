//! `decodepsbt`: the fields of a PSBT as Core writes them in JSON.

use bitcoin::bip32::{Fingerprint, KeySource};
use bitcoin::consensus::deserialize;
use bitcoin::{Script, Witness, base58};

use super::analysis::total;
use crate::api::rpc::json::DecodedTx;
use crate::api::rpc::prelude::*;
use crate::formats::psbt::{self, Fields, PROPRIETARY, Psbt, global, input, output, values};
use crate::formats::script::{ScriptInfo, ScriptType, asm, sighash_name};

/// The sizes of a compressed key and of an x-only one.
const KEY: usize = 33;
const X_ONLY: usize = 32;

/// Values by their keys.
type Table = Object<Hex, Hex>;

fn is_empty(table: &Table) -> bool {
    table.0.is_empty()
}

fn table<'a>(pairs: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Table {
    Object(pairs.map(|(k, v)| (Hex::of(k), Hex::of(v))).collect())
}

#[derive(Serialize)]
pub struct DecodedPsbt {
    tx: DecodedTx,
    global_xpubs: Vec<GlobalXpub>,
    psbt_version: u32,
    proprietary: Vec<Proprietary>,
    unknown: Table,
    inputs: Vec<Input>,
    outputs: Vec<Output>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fee: Option<Btc>,
}

pub fn decodepsbt(_: &Context, params: Params) -> RpcResult<DecodedPsbt> {
    let psbt: Psbt = params.get("psbt")?;
    let xpubs = psbt.global.all(global::XPUB).filter_map(|(key, value)| {
        Some(GlobalXpub {
            xpub: base58::encode_check(key),
            origin: values::read_origin(value)?.into(),
        })
    });
    let spent = psbt.spent().into_iter().collect::<Option<Vec<_>>>();
    let fee = spent.and_then(|spent| Some(total(&spent)? - total(&psbt.tx.output)?));
    Ok(DecodedPsbt {
        tx: DecodedTx::of(&psbt.tx),
        global_xpubs: xpubs.collect(),
        psbt_version: 0,
        proprietary: proprietary(&psbt.global),
        unknown: unknown(&psbt.global, global::ORDER),
        inputs: psbt.inputs.iter().map(Input::of).collect(),
        outputs: psbt.outputs.iter().map(Output::of).collect(),
        fee: fee.map(Btc::from),
    })
}

#[derive(Serialize)]
struct Input {
    #[serde(skip_serializing_if = "Option::is_none")]
    witness_utxo: Option<WitnessUtxo>,
    #[serde(skip_serializing_if = "Option::is_none")]
    non_witness_utxo: Option<DecodedTx>,
    #[serde(skip_serializing_if = "is_empty")]
    partial_signatures: Table,
    #[serde(skip_serializing_if = "Option::is_none")]
    sighash: Option<&'static str>,
    #[serde(flatten)]
    scripts: Scripts,
    #[serde(rename = "final_scriptSig", skip_serializing_if = "Option::is_none")]
    final_script_sig: Option<ScriptText>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    final_scriptwitness: Vec<Hex>,
    #[serde(flatten)]
    preimages: Object<&'static str, Table>,
    #[serde(skip_serializing_if = "Option::is_none")]
    taproot_key_path_sig: Option<Hex>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    taproot_script_path_sigs: Vec<LeafSignature>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    taproot_scripts: Vec<InputLeaf>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    taproot_bip32_derivs: Vec<KeyOrigin>,
    #[serde(skip_serializing_if = "Option::is_none")]
    taproot_internal_key: Option<Hex>,
    #[serde(skip_serializing_if = "Option::is_none")]
    taproot_merkle_root: Option<Hex>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    musig2_participant_pubkeys: Vec<MusigKeys>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    musig2_pubnonces: Vec<MusigShare>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    musig2_partial_sigs: Vec<MusigShare>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    proprietary: Vec<Proprietary>,
    #[serde(skip_serializing_if = "is_empty")]
    unknown: Table,
}

impl Input {
    fn of(fields: &Fields) -> Self {
        use input::*;
        let sorted = psbt::in_order(fields);
        let all = |wanted: u8| {
            let of_kind = sorted.iter().filter(move |(kind, ..)| *kind == wanted);
            of_kind.map(|(_, key, value)| (*key, *value))
        };
        let preimages = [
            ("ripemd160_preimages", RIPEMD160),
            ("sha256_preimages", SHA256),
            ("hash160_preimages", HASH160),
            ("hash256_preimages", HASH256),
        ];
        let preimages = preimages.map(|(name, kind)| (name, table(all(kind))));
        let leaf_signatures = all(TAP_SCRIPT_SIG).filter_map(|(key, signature)| {
            let (key, leaf) = key.split_at_checked(X_ONLY)?;
            Some(LeafSignature {
                pubkey: Hex::of(key),
                leaf_hash: Hex::of(leaf),
                sig: Hex::of(signature),
            })
        });
        let shares = |kind, name| all(kind).filter_map(move |field| MusigShare::of(field, name));
        let witness: Option<Witness> = fields.get(FINAL_WITNESS).and_then(|w| deserialize(w).ok());
        let name = |sighash| sighash_name(sighash as u8).filter(|_| sighash != 0);
        Self {
            witness_utxo: psbt::witness_utxo(fields).map(|output| WitnessUtxo {
                amount: output.value.into(),
                script_pubkey: ScriptInfo::of(&output.script_pubkey),
            }),
            non_witness_utxo: psbt::parent(fields).as_ref().map(DecodedTx::of),
            partial_signatures: table(all(PARTIAL_SIG)),
            sighash: psbt::sighash_type(fields).map(|sighash| name(sighash).unwrap_or_default()),
            scripts: Scripts::of(fields, [REDEEM_SCRIPT, WITNESS_SCRIPT, ORIGIN]),
            final_script_sig: ScriptText::of(fields, FINAL_SCRIPT_SIG, true),
            final_scriptwitness: witness.iter().flatten().map(Hex::of).collect(),
            preimages: Object(
                preimages
                    .into_iter()
                    .filter(|(_, t)| !is_empty(t))
                    .collect(),
            ),
            taproot_key_path_sig: fields.get(TAP_KEY_SIG).map(Hex::of),
            taproot_script_path_sigs: leaf_signatures.collect(),
            taproot_scripts: input_leaves(&Vec::from_iter(all(TAP_LEAF))),
            taproot_bip32_derivs: tap_origins(fields, TAP_ORIGIN),
            taproot_internal_key: fields.get(TAP_INTERNAL_KEY).map(Hex::of),
            taproot_merkle_root: fields.get(TAP_MERKLE_ROOT).map(Hex::of),
            musig2_participant_pubkeys: musig_keys(fields, MUSIG_KEYS),
            musig2_pubnonces: shares(MUSIG_NONCE, "pubnonce").collect(),
            musig2_partial_sigs: shares(MUSIG_SIG, "partial_sig").collect(),
            proprietary: proprietary(fields),
            unknown: unknown(fields, ORDER),
        }
    }
}

#[derive(Serialize)]
struct Output {
    #[serde(flatten)]
    scripts: Scripts,
    #[serde(skip_serializing_if = "Option::is_none")]
    taproot_internal_key: Option<Hex>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    taproot_tree: Vec<OutputLeaf>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    taproot_bip32_derivs: Vec<KeyOrigin>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    musig2_participant_pubkeys: Vec<MusigKeys>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    proprietary: Vec<Proprietary>,
    #[serde(skip_serializing_if = "is_empty")]
    unknown: Table,
}

impl Output {
    fn of(fields: &Fields) -> Self {
        use output::*;
        let leaves = fields.get(TAP_TREE).and_then(values::read_tree);
        let leaves = (leaves.into_iter().flatten()).map(|(depth, leaf_ver, script)| OutputLeaf {
            depth,
            leaf_ver,
            script: Hex::of(script),
        });
        Self {
            scripts: Scripts::of(fields, [REDEEM_SCRIPT, WITNESS_SCRIPT, ORIGIN]),
            taproot_internal_key: fields.get(TAP_INTERNAL_KEY).map(Hex::of),
            taproot_tree: leaves.collect(),
            taproot_bip32_derivs: tap_origins(fields, TAP_ORIGIN),
            musig2_participant_pubkeys: musig_keys(fields, MUSIG_KEYS),
            proprietary: proprietary(fields),
            unknown: unknown(fields, ORDER),
        }
    }
}

#[derive(Serialize)]
struct WitnessUtxo {
    amount: Btc,
    #[serde(rename = "scriptPubKey")]
    script_pubkey: ScriptInfo,
}

/// What inputs and outputs have in common, taproot aside.
#[derive(Serialize)]
struct Scripts {
    #[serde(skip_serializing_if = "Option::is_none")]
    redeem_script: Option<ScriptText>,
    #[serde(skip_serializing_if = "Option::is_none")]
    witness_script: Option<ScriptText>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    bip32_derivs: Vec<KeyOrigin>,
}

impl Scripts {
    fn of(fields: &Fields, [redeem, witness, origin]: [u8; 3]) -> Self {
        let origins = fields.all(origin).filter_map(|(key, value)| {
            Some(KeyOrigin {
                pubkey: Hex::of(key),
                origin: values::read_origin(value)?.into(),
                leaf_hashes: None,
            })
        });
        Self {
            redeem_script: ScriptText::of(fields, redeem, false),
            witness_script: ScriptText::of(fields, witness, false),
            bip32_derivs: origins.collect(),
        }
    }
}

#[derive(Serialize)]
struct ScriptText {
    asm: String,
    hex: Hex,
    #[serde(skip_serializing_if = "Option::is_none")]
    r#type: Option<ScriptType>,
}

impl ScriptText {
    fn of(fields: &Fields, kind: u8, is_script_sig: bool) -> Option<Self> {
        let script = Script::from_bytes(fields.get(kind).filter(|bytes| !bytes.is_empty())?);
        Some(Self {
            asm: asm(script, is_script_sig),
            hex: Hex::of(script.as_bytes()),
            r#type: (!is_script_sig).then(|| ScriptType::of(script)),
        })
    }
}

#[derive(Serialize)]
struct Origin {
    master_fingerprint: Fingerprint,
    path: String,
}

impl From<KeySource> for Origin {
    fn from((master_fingerprint, path): KeySource) -> Self {
        let steps = path.into_iter().map(|step| format!("/{step:#}"));
        Self {
            master_fingerprint,
            path: format!("m{}", steps.collect::<String>()),
        }
    }
}

#[derive(Serialize)]
struct GlobalXpub {
    xpub: String,
    #[serde(flatten)]
    origin: Origin,
}

#[derive(Serialize)]
struct KeyOrigin {
    pubkey: Hex,
    #[serde(flatten)]
    origin: Origin,
    /// Only for taproot.
    #[serde(skip_serializing_if = "Option::is_none")]
    leaf_hashes: Option<Vec<Hex>>,
}

fn tap_origins(fields: &Fields, kind: u8) -> Vec<KeyOrigin> {
    let origins = fields.all(kind).filter_map(|(key, value)| {
        let (leaves, origin) = values::read_tap_origin(value)?;
        Some(KeyOrigin {
            pubkey: Hex::of(key),
            origin: origin.into(),
            leaf_hashes: Some(leaves.iter().map(Hex::of).collect()),
        })
    });
    origins.collect()
}

#[derive(Serialize)]
struct LeafSignature {
    pubkey: Hex,
    leaf_hash: Hex,
    sig: Hex,
}

#[derive(Serialize)]
struct InputLeaf {
    script: Hex,
    leaf_ver: u8,
    control_blocks: Vec<Hex>,
}

/// From control blocks and their leaves, sorted by the leaves.
fn input_leaves(places: &[(&[u8], &[u8])]) -> Vec<InputLeaf> {
    let leaves = places.chunk_by(|a, b| a.1 == b.1).filter_map(|places| {
        let (version, script) = places.first()?.1.split_last()?;
        Some(InputLeaf {
            script: Hex::of(script),
            leaf_ver: *version,
            control_blocks: places.iter().map(|(block, _)| Hex::of(block)).collect(),
        })
    });
    leaves.collect()
}

#[derive(Serialize)]
struct OutputLeaf {
    depth: u8,
    leaf_ver: u8,
    script: Hex,
}

#[derive(Serialize)]
struct MusigKeys {
    aggregate_pubkey: Hex,
    participant_pubkeys: Vec<Hex>,
}

fn musig_keys(fields: &Fields, kind: u8) -> Vec<MusigKeys> {
    let groups = fields.all(kind).map(|(aggregate, keys)| MusigKeys {
        aggregate_pubkey: Hex::of(aggregate),
        participant_pubkeys: keys.chunks(KEY).map(Hex::of).collect(),
    });
    groups.collect()
}

/// One participant's nonce or signature.
#[derive(Serialize)]
struct MusigShare {
    participant_pubkey: Hex,
    aggregate_pubkey: Hex,
    #[serde(skip_serializing_if = "Option::is_none")]
    leaf_hash: Option<Hex>,
    #[serde(flatten)]
    share: Object<&'static str, Hex>,
}

impl MusigShare {
    fn of((key, value): (&[u8], &[u8]), name: &'static str) -> Option<Self> {
        let (participant, rest) = key.split_at_checked(KEY)?;
        let (aggregate, leaf) = rest.split_at_checked(KEY)?;
        Some(Self {
            participant_pubkey: Hex::of(participant),
            aggregate_pubkey: Hex::of(aggregate),
            leaf_hash: (!leaf.is_empty()).then(|| Hex::of(leaf)),
            share: Object(vec![(name, Hex::of(value))]),
        })
    }
}

#[derive(Serialize)]
struct Proprietary {
    identifier: Hex,
    subtype: u64,
    key: Hex,
    value: Hex,
}

fn proprietary(fields: &Fields) -> Vec<Proprietary> {
    let entries = fields.all(PROPRIETARY).filter_map(|(key, value)| {
        let (identifier, subtype) = values::read_proprietary(key)?;
        Some(Proprietary {
            identifier: Hex::of(identifier),
            subtype,
            key: Hex([&[PROPRIETARY], key].concat()),
            value: Hex::of(value),
        })
    });
    entries.collect()
}

fn unknown(fields: &Fields, known: &[u8]) -> Table {
    let others = fields.iter().filter(|(kind, ..)| !known.contains(kind));
    let pairs = others.map(|(kind, key, value)| (Hex([&[kind], key].concat()), Hex::of(value)));
    Object(pairs.collect())
}
