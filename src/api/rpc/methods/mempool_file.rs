//! Saving the mempool, and adding a saved one to it.

use std::path::Path;

use tracing::{info, warn};

use crate::api::rpc::prelude::*;
use crate::mempool::{FILE_NAME, read_file, write_file};

pub const METHODS: &[Method] = &[
    Method {
        name: "importmempool",
        params: &[
            required("filepath", Kind::String),
            optional(
                "options",
                Kind::Options(&[
                    "use_current_time",
                    "apply_fee_delta_priority",
                    "apply_unbroadcast_set",
                ]),
            ),
        ],
        about: "Offers the mempool each transaction of a mempool.dat, from securePrune or Bitcoin \
                Core. The file's times, fee deltas and unbroadcast marks count only if the \
                options say so: ask for them only if you trust it.",
        run: &importmempool,
    },
    Method {
        name: "savemempool",
        params: &[],
        about: "Writes the mempool to mempool.dat now, even with -persistmempool=0.",
        run: &savemempool,
    },
];

fn importmempool(ctx: &Context, params: Params) -> RpcResult<EmptyObject> {
    if is_catching_up(ctx) {
        let why = "Can only import the mempool after the block download and sync is done.";
        return Err(Code::InInitialDownload.with(why));
    }
    let (path, options): (String, _) = (
        params.get("filepath")?,
        params.get_or("options", Map::new())?,
    );
    let option = |name| field::<Option<bool>>(&options, name);
    let keep_times = option("use_current_time")? == Some(false);
    let keep_deltas = option("apply_fee_delta_priority")? == Some(true);
    let keep_marks = option("apply_unbroadcast_set")? == Some(true);

    let mut contents = read_file(Path::new(&path)).map_err(|error| {
        warn!("A mempool could not be imported: {error}");
        Code::Misc.with("Unable to import mempool file, see debug log for details.")
    })?;
    if !keep_deltas {
        contents.deltas.clear();
    }
    let (now, count) = (ctx.engine.clock.now(), contents.transactions.len());
    for saved in &mut contents.transactions {
        saved.time = if keep_times { saved.time } else { now };
        saved.unbroadcast &= keep_marks;
    }
    let added = ctx.engine.import_mempool(contents)?;
    info!("Imported {added} of the {count} transactions in {path}");
    Ok(EmptyObject {})
}

fn is_catching_up(ctx: &Context) -> bool {
    let (index, now) = (ctx.engine.chain.read(), ctx.engine.clock.now());
    let tip = index.tip();
    index.is_provisional()
        || !ctx.has_caught_up(ctx.node.config.is_current(tip.header.time, tip.work, now))
}

#[derive(Serialize)]
struct SavedFile {
    filename: String,
}

fn savemempool(ctx: &Context, _: Params) -> RpcResult<SavedFile> {
    let path = ctx.engine.directory.join(FILE_NAME);
    let contents = ctx.engine.mempool.lock().contents();
    write_file(&path, &contents).map_err(|error| {
        warn!("The mempool could not be saved: {error}");
        Code::Misc.with("Unable to dump mempool to disk")
    })?;
    Ok(SavedFile {
        filename: path.display().to_string(),
    })
}
