//! The flags that shape the log.

use secureprune_regtest::{Result, json};

use crate::{assert_contains, common};

/// The log of a node that has mined a block, with every digit as 0.
fn log_with(flags: &str) -> Result<String> {
    let node = common::node().flags(flags.split_whitespace()).start()?;
    node.rpc()
        .call("generatetoaddress", json!([1, common::address(0)]))?;
    Ok(node.log().replace(|c: char| c.is_ascii_digit(), "0"))
}

#[test]
fn each_flag_adds_its_part_to_a_line() -> Result<()> {
    for (flags, line) in [
        (
            "-logtimemicros=0",
            "\n0000-00-00T00:00:00Z  INFO Done loading\n",
        ),
        ("-logtimemicros", "\n0000-00-00T00:00:00.000000Z  INFO Done"),
        ("-nologtimestamps -logthreadnames", "\n[main]  INFO Done"),
        (
            "-nologtimestamps -logsourcelocations",
            "\n[src/cli/node/mod.rs:0",
        ),
        (
            "-debug -loglevelalways",
            "Z [rpc:debug] ThreadRPCServer method=generatetoaddress",
        ),
    ] {
        assert_contains(&log_with(flags)?, line);
    }
    Ok(())
}

#[test]
fn detail_can_be_left_out_by_category() -> Result<()> {
    for (flags, has_calls) in [
        ("-debug -debugexclude=net -loglevel=net:info", true),
        ("-debug -debugexclude=rpc", false),
        ("-debug -loglevel=info", false),
        ("-debug -loglevel=rpc:debug -loglevel=info", true),
        ("-loglevel=trace", false),
    ] {
        let log = log_with(flags)?;
        assert_eq!(
            log.contains("method=generatetoaddress"),
            has_calls,
            "{flags}"
        );
        assert_contains(&log, "Done loading");
    }
    Ok(())
}
