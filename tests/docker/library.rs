//! The library, on Docker.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use secureprune_regtest::{Engine, Error, Result, json, wait_until};

use crate::common::{network, node};
use crate::support::Background;
use crate::{image, named};

#[test]
#[ignore = "needs Docker: ./run test-docker"]
fn a_network_splits_heals_grows_and_cleans_up() -> Result<()> {
    let settings = network().engine(Engine::Docker).image(image());
    let mut network = settings.nodes(3).snapshots(20, 10).start()?;
    network.mine(0, 50)?;
    network.partition(&[&[0, 1], &[2]])?;
    network.mine(0, 2)?;
    let longer = network.mine(2, 3)?;
    network.heal()?;
    let refusal = network.add_with(network.template().flag("-nosuchflag"));
    assert!(matches!(refusal, Err(Error::Exited { log, .. }) if log.contains("nosuchflag")));
    let newcomer = network.add()?;
    network.wait_for_sync()?;
    assert_eq!((newcomer, network[newcomer].rpc().tip()?), (3, longer[2]));

    network[1].set_flags(["-blocksonly"]);
    network[1].restart()?;
    assert_eq!(
        network[1].rpc().call("getnetworkinfo", json!([]))?["localrelay"],
        false
    );
    assert_eq!(network[1].log().matches("Done loading").count(), 2);
    network[2].kill();
    assert_eq!(network.running(), [0, 1, 3]);
    network[3].rpc().call("stop", json!([]))?;
    assert!(network[3].wait_for_exit()?.success());

    let outsider = node().snapshots(20, 10).start()?;
    assert!(network[0].connect(&outsider).is_err());
    outsider.connect(&network[0])?;
    outsider.wait_for_tip_of(&network[0])?;

    let project = network[0].container().unwrap().replace("-node0", "");
    let folder = network[0].datadir().to_owned();
    drop(network);
    assert_eq!(named(&project), [""; 0]);
    assert!(!folder.exists());
    Ok(())
}

/// The test runs itself again, as the owner that is killed.
#[test]
#[ignore = "needs Docker: ./run test-docker"]
fn a_network_goes_when_its_owner_is_killed() -> Result<()> {
    if std::env::var_os("IS_OWNER").is_some() {
        let settings = network().engine(Engine::Docker).image(image());
        let network = settings.nodes(1).start()?;
        println!("\n{}", network[0].container().unwrap());
        return wait_until("the kill", || Ok(false));
    }
    let scratch = tempfile::TempDir::new().unwrap();
    let mut owner = Command::new(std::env::current_exe().unwrap());
    owner.args(["--ignored", "--nocapture", "when_its_owner_is_killed"]);
    owner.env("IS_OWNER", "1").env("TMPDIR", scratch.path());
    let mut owner = Background(owner.stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(owner.0.stdout.take().unwrap()).lines();
    let project = lines.find_map(|line| Some(line.ok()?.strip_suffix("-node0")?.to_owned()));
    let project = project.unwrap();
    assert_eq!(named(&project).len(), 3);
    drop(owner);
    wait_until("the project to go", || Ok(named(&project).is_empty()))
}
