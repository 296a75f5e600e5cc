//! The commands that change which nodes run, and how they are linked.

use std::collections::HashSet;
use std::time::Instant;

use anyhow::{Context, ensure};

use super::progress::catch_up;
use super::settings::check_size;
use super::up::cli_command;
use super::{Group, Name, Site, partition_text, running};
use crate::cli::choices::LinkArgs;

pub fn add(site: &Site, link: &LinkArgs) -> anyhow::Result<()> {
    let (lock, mut network) = site.edit()?;
    running(&network)?;
    check_size(network.topology(), network.nodes().len() + 1)?;
    let mut settings = network.template();
    if let Some(latency) = link.latency {
        settings = settings.latency(latency);
    }
    if let Some(bandwidth) = link.bandwidth {
        settings = settings.bandwidth(bandwidth);
    }
    let start = Instant::now();
    let node = network.add_with(settings)?;
    drop(lock);
    let name = Name(node);
    catch_up(&network, node).with_context(|| format!("{name} runs, but has not joined"))?;
    let status = network[node].status()?;
    let source = match status.prune_height {
        0 => "the genesis block",
        _ => "a snapshot",
    };
    let (height, seconds) = (status.height, start.elapsed().as_secs_f64());
    println!("{name} joined from {source} in {seconds:.1} s, and is at height {height}.");
    println!("  {name}  {}", cli_command(&network[node]));
    Ok(())
}

pub fn stop(site: &Site, name: Name) -> anyhow::Result<()> {
    let (_lock, mut network) = site.edit()?;
    network.stop(name.number_in(&network)?)?;
    println!("{name} is stopped.");
    Ok(())
}

pub fn start(site: &Site, name: Name) -> anyhow::Result<()> {
    let (lock, mut network) = site.edit()?;
    let node = name.number_in(&network)?;
    network.start(node)?;
    drop(lock);
    catch_up(&network, node).with_context(|| format!("{name} runs, but has not caught up"))?;
    println!(
        "{name} is running, at height {}.",
        network[node].rpc().height()?
    );
    println!("  {name}  {}", cli_command(&network[node]));
    Ok(())
}

pub fn partition(site: &Site, groups: &[Group]) -> anyhow::Result<()> {
    let (_lock, mut network) = site.edit()?;
    running(&network)?;
    let numbers = |group: &Group| {
        group
            .0
            .iter()
            .map(|name| name.number_in(&network))
            .collect()
    };
    let groups: Vec<Vec<_>> = groups.iter().map(numbers).collect::<anyhow::Result<_>>()?;
    ensure!(
        groups.len() > 1 || groups[0].len() < network.nodes().len(),
        "that puts every node on one side; `secureprune regtest heal` ends a partition"
    );
    network.partition(&Vec::from_iter(groups.iter().map(Vec::as_slice)))?;
    match partition_text(&network) {
        Some(sides) => println!("Partitioned: {sides}"),
        None => println!("Partitioned, with all the running nodes on one side."),
    }
    Ok(())
}

pub fn heal(site: &Site) -> anyhow::Result<()> {
    let (lock, mut network) = site.edit()?;
    let nodes = running(&network)?;
    network.heal()?;
    drop(lock);
    let mut highest = 0;
    for &node in &nodes {
        highest = highest.max(network[node].rpc().height()?);
    }
    let mut tips = HashSet::new();
    for &node in &nodes {
        let behind = || {
            format!(
                "the links are restored, but {} has not caught up",
                Name(node)
            )
        };
        let status = network[node].status()?;
        if status.height < highest || status.join.is_some() {
            catch_up(&network, node).with_context(behind)?;
        }
        tips.insert(network[node].rpc().tip()?);
    }
    let height = network[nodes[0]].rpc().height()?;
    match tips.len() {
        1 => println!("Healed: every node is on one chain, at height {height}."),
        tips => println!("Healed: {tips} chains tie at height {height}. The next block decides."),
    }
    Ok(())
}

pub fn down(site: &Site, wipe: bool) -> anyhow::Result<()> {
    let path = site.dir.path().display();
    if !site.dir.exists() {
        println!("There is no network in {path}.");
        return Ok(());
    }
    let (_lock, mut network) = site.edit()?;
    if wipe {
        network.wipe()?;
        let left = site
            .dir
            .path()
            .read_dir()
            .is_ok_and(|mut files| files.next().is_some());
        let remark = if left {
            " Files that `up` did not make are still there."
        } else {
            ""
        };
        println!("The network in {path} is stopped and deleted.{remark}");
    } else {
        network.stop_all()?;
        println!("The network in {path} is stopped; `up` resumes it.");
    }
    Ok(())
}
