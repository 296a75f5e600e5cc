//! The image, in Compose files as people write them for bitcoind.

use std::fs;

use secureprune_regtest::{Auth, Commitment, Result, Rpc};

use crate::{Project, attempt, docker, image, wait_for_output, wait_until_healthy};

/// The password is `secret`.
const LOGIN: &str =
    "-rpcauth=tester:salt$$98e5340f0f4f96d2b80c2a90da0d03cf46c35e9492918cc7af73d9a39efa5981";

/// One service names the program and keeps its data at home. One gives bare flags, and a port of its own.
const FILE: &str = r#"
services:
  first:
    image: IMAGE
    command: >-
      bitcoind -regtest=1 -server=1 -listen=1 -txindex=1 -dnsseed=0 -upnp=0 -listenonion=0 -rest
      -rpcbind=0.0.0.0 -rpcallowip=0.0.0.0/0 LOGIN -zmqpubrawblock=tcp://0.0.0.0:28334
      "-blocknotify=echo %s >/tmp/tip"
    ports: ["127.0.0.1::18443"]
    volumes: ["first:/home/bitcoin/.bitcoin"]
  second:
    image: IMAGE
    read_only: true
    dns: 127.0.0.1
    command: [-regtest, -connect=first, "-rpcbind=0.0.0.0:19001", -rpcallowip=0.0.0.0/0, -rpcuser=a, -rpcpassword=b]
    volumes: ["second:/data/.bitcoin"]
  squatter:
    image: IMAGE
    command: [sleep, "600"]
    init: true
volumes:
  first:
  second:
"#;

fn started() -> (Project, [String; 2]) {
    let project = Project::new();
    let text = FILE.replace("IMAGE", &image()).replace("LOGIN", LOGIN);
    fs::write(project.path("compose.yaml"), text).unwrap();
    project.compose("up --detach first second");
    let containers = ["first", "second"].map(|service| project.container(service));
    for container in &containers {
        wait_until_healthy(container);
    }
    (project, containers)
}

fn wait_for_second(second: &str, height: &str) {
    let words = "bitcoin-cli -regtest -rpcport=19001 -rpcuser=a -rpcpassword=b getblockcount";
    wait_for_output(&format!("exec {second} {words}"), height);
}

#[test]
#[ignore = "needs Docker: ./run test-docker"]
fn it_stands_in_for_bitcoind_in_a_compose_file() -> Result<()> {
    let (project, [first, second]) = started();
    docker(&format!(
        "exec {first} bitcoin-cli -regtest createwallet miner"
    ));
    docker(&format!("exec {first} bitcoin-cli -regtest -generate 3"));
    wait_for_second(&second, "3");
    let url = format!("http://{}", project.compose("port first 18443"));
    let rpc = Rpc::new(url, Auth::Password("tester".into(), "secret".into()));
    assert_eq!(rpc.commitment()?, Some(Commitment::Coinbase));
    wait_for_output(&format!("exec {first} grep -c . /tmp/tip"), "1");
    assert!(docker(&format!("exec {first} cat /proc/1/status")).contains("Uid:\t1000\t1000"));
    assert!(docker(&format!("exec {second} ls /data/.bitcoin/regtest")).contains("chainstate"));

    docker(&format!("stop {first}"));
    assert_eq!(
        docker(&format!("inspect --format {{{{.State.ExitCode}}}} {first}")),
        "0"
    );
    assert!(docker(&format!("logs {first}")).ends_with("Shutdown done"));
    project.compose("up --detach --force-recreate first");
    let first = project.container("first");
    wait_for_output(
        &format!("exec {first} bitcoin-cli -regtest getblockcount"),
        "3",
    );
    Ok(())
}

#[test]
#[ignore = "needs Docker: ./run test-docker"]
fn a_named_peer_is_found_again_at_a_new_address() {
    let (project, [first, second]) = started();
    let address = || docker(&format!("exec {first} hostname -i"));
    let old = address();
    docker(&format!("stop {first}"));
    project.compose("up --detach squatter");
    docker(&format!("start {first}"));
    assert_ne!(address(), old);
    let words = format!(
        "-regtest -rpcwait generatetoaddress 2 {}",
        crate::common::address(1)
    );
    docker(&format!("exec {first} bitcoin-cli {words}"));
    wait_for_second(&second, "2");
}

#[test]
#[ignore = "needs Docker: ./run test-docker"]
fn the_health_check_fails_with_no_node_and_a_foreign_folder_is_explained() {
    let run = format!("run --rm --network none {}", image());
    assert_eq!(attempt(&format!("{run} healthcheck")), None);
    assert!(docker(&format!("{run} bitcoind -version")).starts_with("securePrune version"));
    let stranger = format!("run --rm --network none --user 1234 {}", image());
    let error = crate::common::fails(&mut crate::docker_command(&stranger));
    assert!(
        error.contains("user 1234 cannot write to /home/bitcoin/.bitcoin"),
        "{error}"
    );
}
