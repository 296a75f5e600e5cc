//! `secureprune regtest`, on Docker.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use secureprune_regtest::{Auth, Error, Rpc, json, wait_until};

use crate::common::{address, bitcoind_exe, succeeds};
use crate::support::{Background, SMALL, Site};
use crate::{Undo, attempt, core_image, docker, image, named};

/// A network that is wiped on drop.
struct Containers(Site);

impl Containers {
    fn words(options: &str) -> String {
        let images = format!("--image {} --core-image {}", image(), core_image());
        format!("up --engine docker {images} {SMALL} {options}")
    }

    fn up(options: &str) -> Self {
        let site = Self(Site::new());
        site.0.run(&Self::words(options));
        site
    }

    fn container(&self, node: usize) -> String {
        self.0.column("container")[node].as_str().unwrap().into()
    }

    fn project(&self) -> String {
        self.container(0).replace("-node0", "")
    }

    fn address(&self, node: usize) -> String {
        docker(&format!("exec {} hostname -i", self.container(node)))
    }

    /// Whether a packet gets from one container to the other's port for peers.
    fn can_reach(&self, from: usize, to: usize) -> bool {
        let (from, to) = (self.container(from), self.address(to));
        attempt(&format!("exec {from} nc -w 2 {to} 18444 -e true")).is_some()
    }
}

impl Drop for Containers {
    fn drop(&mut self) {
        let _ = self.0.command("down --wipe").output();
    }
}

#[test]
#[ignore = "needs Docker: ./run test-docker"]
fn every_command_works_as_on_processes() {
    let containers = Containers::up("--nodes 2");
    let site = &containers.0;
    let status = site.json("status --json");
    assert_eq!(
        [&status["engine"], &status["commitment"]],
        ["docker", "header"]
    );
    site.run("mine 16");
    site.wait_for("prune_height", json!([10, 10]));
    assert!(site.run("add").contains("from a snapshot"));
    assert_ne!(containers.address(0), containers.address(2));
    site.run(&format!("fund {} 1", address(1)));
    site.run("auto --interval 0 --blocks 2");
    site.assert_one_tip();

    site.run("stop 1");
    assert_eq!(site.column("running"), json!([true, false, true]));
    site.refuses("rpc 1 getblockcount", "is stopped");
    site.run("mine 1");
    fs::write(site.dir.join("node1/bitcoin.conf"), "uacomment=mine\n").unwrap();
    site.run("start 1");
    site.assert_one_tip();
    assert!(site.run("rpc 1 getnetworkinfo").contains("mine"));
    let log = site.run("logs 1");
    assert_eq!(
        [
            log.matches("Done loading").count(),
            log.matches("Shutdown done").count()
        ],
        [2, 1]
    );

    // A container that dies is a node that has stopped.
    docker(&format!("kill {}", containers.container(2)));
    assert_eq!(site.column("running"), json!([true, true, false]));
    let heights = site.column("height")[0].clone();
    site.run("down");
    site.refuses("mine", "the network is down");
    site.run("up");
    assert_eq!(site.column("height"), json!([heights, heights, heights]));
    assert_eq!(site.column("peers"), json!([2, 2, 2]));
}

#[test]
#[ignore = "needs Docker: ./run test-docker"]
fn a_partition_cuts_the_network_itself_for_core_and_over_shaped_links_too() {
    let containers = Containers::up("--nodes 3 --core 1 --latency 30ms --bandwidth 10Mbit");
    let site = &containers.0;
    assert!(site.run("logs 3").contains("Bitcoin Core version"));
    site.run("mine 3 --node 3");
    assert!(containers.can_reach(0, 2));

    site.run("partition 0,1");
    assert_eq!(site.column("peers"), json!([1, 1, 1, 1]));
    assert!(containers.can_reach(0, 1) && containers.can_reach(2, 3));
    assert!(!containers.can_reach(0, 2) && !containers.can_reach(2, 0));
    site.run("mine 1");
    site.run("mine 2 --node 2");
    // The sides outlast a restart.
    site.run("down");
    site.run("up");
    assert!(!containers.can_reach(1, 3));
    assert_eq!(site.column("height"), json!([4, 4, 5, 5]));

    assert!(site.run("heal").contains("one chain, at height 5"));
    assert_eq!(site.column("peers"), json!([3, 3, 3, 3]));
    assert_eq!(named(&format!("{}-side", containers.project())).len(), 1);
}

#[test]
#[ignore = "needs Docker: ./run test-docker"]
fn rpc_is_on_loopback_with_a_password_that_docker_never_sees() {
    let containers = Containers::up("--nodes 1");
    let (site, container) = (&containers.0, containers.container(0));
    let ports = docker(&format!("port {container}"));
    assert_eq!(
        ports
            .lines()
            .filter(|it| it.contains("-> 127.0.0.1:"))
            .count(),
        2,
        "{ports}"
    );
    assert_eq!(ports.lines().count(), 2);

    let [cookie, url, datadir] = ["cookie_file", "rpc_url", "datadir"]
        .map(|it| site.column(it)[0].as_str().unwrap().to_owned());
    assert_eq!(
        fs::metadata(&cookie).unwrap().permissions().mode() & 0o077,
        0
    );
    let login = fs::read_to_string(cookie).unwrap();
    let (user, password) = login.split_once(':').unwrap();
    assert!(password.len() >= 32 && !docker(&format!("inspect {container}")).contains(password));
    let stranger = Rpc::new(&url, Auth::Password(user.into(), "guess".into()));
    assert!(matches!(stranger.height(), Err(Error::Unauthorized { .. })));

    let mut cli = std::process::Command::new(bitcoind_exe().with_file_name("bitcoin-cli"));
    cli.arg(format!("-datadir={datadir}"))
        .arg(format!("-rpcport={}", url.rsplit_once(':').unwrap().1));
    assert_eq!(succeeds(cli.args(["-regtest", "getblockcount"])), "0\n");
}

#[test]
#[ignore = "needs Docker: ./run test-docker"]
fn a_wipe_removes_all_of_its_own_and_nothing_else() {
    let (containers, neighbour) = (Containers::up("--nodes 2"), Containers::up("--nodes 1"));
    let (site, project) = (&containers.0, containers.project());
    site.run("partition 0");
    // Someone else's, under a name like ours, and on our network.
    let mine = format!("{project}_mine");
    let _undo = Undo(vec![
        format!("rm --force --volumes {mine}"),
        format!("volume rm {mine}"),
    ]);
    let place = format!("--name {mine} --volume {mine}:/data --network {project}-side0");
    docker(&format!("run --detach {place} {} sleep 600", image()));
    site.refuses("down --wipe", "remove the networks");
    docker(&format!("network disconnect {project}-side0 {mine}"));

    site.run("down --wipe");
    assert_eq!(named(&project), [mine.as_str(), &mine]);
    assert!(!site.dir.exists());
    assert_eq!(neighbour.0.column("height"), json!([0]));
}

#[test]
#[ignore = "needs Docker: ./run test-docker"]
fn an_up_that_fails_or_is_killed_leaves_no_container() {
    let containers = Containers(Site::new());
    let site = &containers.0;
    site.refuses(
        "up --engine docker --image secureprune-test-no-such",
        "./run image",
    );
    site.refuses(&Containers::words("-- -nosuchflag"), "nosuchflag");
    site.refuses(
        &Containers::words("-- -rpcbind=127.0.0.1"),
        "a container's to set",
    );
    assert!(!site.dir.exists());

    // With no RPC, the nodes never seem ready.
    let mut up = site.command(&Containers::words("--nodes 2 -- -server=0"));
    let mut up = Background(up.stderr(Stdio::null()).spawn().unwrap());
    wait_until("the Compose file", || {
        Ok(site.dir.join("compose.yaml").exists())
    })
    .unwrap();
    site.wait_for("running", json!([true, true]));
    let project = containers.project();
    up.0.kill().unwrap();
    site.wait_for("running", json!([false, false]));
    site.run("down --wipe");
    assert_eq!(named(&project), [""; 0]);
}
