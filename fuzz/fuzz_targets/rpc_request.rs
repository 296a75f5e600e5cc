//! A JSON-RPC request, from its envelope to the parameters of a method.
#![no_main]

use bitcoin::{Address, Amount, BlockHash, OutPoint, Transaction};
use secureprune_fuzz::formats::json::Hex;
use secureprune_fuzz::rpc::error::RpcResult;
use secureprune_fuzz::rpc::method::{Kind, Method, Params, optional, required};
use secureprune_fuzz::rpc::{Context, envelope};
use serde_json::Value;

const METHOD: Method = Method {
    name: "any",
    params: &[
        required("first|alias", Kind::Any),
        optional("text", Kind::String),
        optional("list", Kind::Array),
        optional("options", Kind::Options(&["key"])),
        optional("verbosity", Kind::Any),
    ],
    about: "",
    run: &read_as_each_type,
};

fn read_as_each_type(_: &Context, params: Params) -> RpcResult<i32> {
    drop(params.get::<Amount>("first"));
    drop(params.get::<Option<u32>>("first"));
    drop(params.get::<Address>("text"));
    drop(params.get::<BlockHash>("text"));
    drop(params.get::<Hex>("text"));
    drop(params.get::<Transaction>("text"));
    drop(params.get::<Vec<OutPoint>>("list"));
    params.verbosity(0)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let call = |_: &str, params| METHOD.run.answer(&Context, METHOD.bind(params)?);
    let (status, reply) = envelope::answer(bytes, |_| true, call);
    assert_eq!(reply.is_none(), status == 204);
    let replies = match reply.map(|reply| serde_json::to_value(reply).unwrap()) {
        Some(Value::Array(batch)) => batch,
        single => Vec::from_iter(single),
    };
    for reply in replies {
        assert_ne!(reply["result"].is_null(), reply["error"].is_null());
    }
});
