//! An exported Compose file, run by Compose alone.

use std::process::Command;

use secureprune_regtest::wait_until;

use crate::common::{address, bitcoind_exe, succeeds};
use crate::support::{SMALL, Site};
use crate::{Project, core_image, docker, image, wait_for_output, wait_until_healthy};

#[test]
#[ignore = "needs Docker: ./run test-docker"]
fn its_nodes_find_each_other_and_take_the_login_beside_it() {
    let project = Project::new();
    let images = format!("--image {} --core-image {}", image(), core_image());
    let words = format!(
        "export {images} {SMALL} --nodes 2 --core 1 --topology line --latency 10ms --first-port 0 --"
    );
    let notify = r#"-startupnotify=echo '"$HOME" #: \ é' >/tmp/said"#;
    succeeds(
        Site::new()
            .command(&words)
            .arg(notify)
            .current_dir(&project.folder),
    );
    project.compose("up --detach");
    let [first, _, last] = ["node0", "node1", "node2"].map(|service| {
        let container = project.container(service);
        wait_until_healthy(&container);
        container
    });
    assert_eq!(
        docker(&format!("exec {first} cat /tmp/said")),
        r#""$HOME" #: \ é"#
    );

    let call = |service: &str, words: &str| {
        let port = project.compose(&format!("port {service} 18443"));
        let mut cli = Command::new(bitcoind_exe().with_file_name("bitcoin-cli"));
        cli.arg(format!("-datadir={}", project.folder.path().display()));
        cli.args([
            "-regtest",
            "-conf=compose.rpc.conf",
            &port.replace("127.0.0.1:", "-rpcport="),
        ]);
        succeeds(cli.args(words.split(' ')))
    };
    wait_until("the line to be linked", || {
        Ok(call("node1", "getconnectioncount") == "2\n")
    })
    .unwrap();
    call("node2", &format!("generatetoaddress 3 {}", address(1)));
    let tip = docker(&format!(
        "exec {last} bitcoin-cli -regtest getbestblockhash"
    ));
    wait_for_output(
        &format!("exec {first} bitcoin-cli -regtest getbestblockhash"),
        &tip,
    );
}
