//! An exported stack, on a Swarm of one machine that this test makes, with its manager on loopback.

use secureprune_regtest::wait_for;

use crate::common::{address, say_skipped, succeeds};
use crate::support::{SMALL, Site};
use crate::{Project, attempt, docker, image, named, wait_for_output};

/// Docker makes it for a Swarm's containers, and leaves it behind.
const GATEWAY: &str = "docker_gwbridge";

struct Swarm<'a> {
    stack: &'a str,
    had_gateway: bool,
}

impl<'a> Swarm<'a> {
    /// An engine that is in a Swarm already is someone else's, and refuses.
    fn start(stack: &'a str) -> Option<Self> {
        let had_gateway = !named(GATEWAY).is_empty();
        let port = secureprune_regtest::Port::reserve().unwrap().addr();
        attempt(&format!(
            "swarm init --listen-addr {port} --advertise-addr {port}"
        ))?;
        Some(Self { stack, had_gateway })
    }
}

impl Drop for Swarm<'_> {
    fn drop(&mut self) {
        attempt(&format!("stack rm {}", self.stack));
        let list = |words| {
            attempt(&format!(
                "{words} --quiet --filter label=com.docker.stack.namespace={}",
                self.stack
            ))
        };
        let _ = wait_for("the stack to go", || {
            Ok(list("ps --all").filter(String::is_empty))
        });
        attempt("swarm leave --force");
        attempt(&format!(
            "volume rm {}",
            list("volume ls").unwrap_or_default()
        ));
        if !self.had_gateway {
            attempt(&format!("network rm {GATEWAY}"));
        }
    }
}

#[test]
#[ignore = "needs Docker: ./run test-docker"]
fn a_stack_links_its_nodes_and_keeps_its_password_in_a_secret() {
    let project = Project::new();
    let words = format!(
        "export --format stack --image {} {SMALL} --nodes 3 --topology line",
        image()
    );
    succeeds(Site::new().command(&words).current_dir(&project.folder));
    let (stack, file) = (
        &project.name,
        project.path("stack.yaml").display().to_string(),
    );
    match attempt(&format!("stack config --compose-file {file}")) {
        Some(config) => assert!(config.contains("endpoint_mode: dnsrr"), "{config}"),
        None => assert!(
            !docker("stack --help").contains("config"),
            "`docker stack config` refuses it"
        ),
    }
    let Some(_swarm) = Swarm::start(stack) else {
        return say_skipped("deploying a stack: the engine refuses a new Swarm on loopback");
    };
    docker(&format!(
        "stack deploy --resolve-image never --compose-file {file} {stack}"
    ));
    let cli = |node: usize| {
        let words =
            format!("ps --quiet --filter health=healthy --filter name={stack}_node{node}.1");
        let container = wait_for(&words, || Ok(attempt(&words).filter(|id| !id.is_empty())));
        format!(
            "exec {} bitcoin-cli -regtest -conf=/run/secrets/rpc",
            container.unwrap()
        )
    };
    wait_for_output(&format!("{} getconnectioncount", cli(1)), "2");
    docker(&format!("{} generatetoaddress 16 {}", cli(0), address(1)));
    wait_for_output(&format!("{} getblockcount", cli(2)), "16");

    let login = std::fs::read_to_string(project.path("stack.rpc.conf")).unwrap();
    let password = login.split_once("rpcpassword=").unwrap().1.trim();
    let service = docker(&format!("service inspect {stack}_node0"));
    assert!(!service.contains(password) && !service.contains("PublishedPort"));
}
