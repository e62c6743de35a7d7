//! Requests a second, by thread count.

use anyhow::Result;

use super::contest::Contest;
use crate::common::request_lists;
use crate::common::workload::Workload;
use crate::contestant::node::Node;
use crate::disk::Disk;
use crate::options::Options;
use crate::pools::{BY_INSTANCES, BY_ROUTE, Peer, Setup};
use crate::table::{Report, Table, on_threads};
use crate::window::schedule;

pub fn resident(options: &Options, report: &mut Report) -> Result<()> {
    let all @ [hot, _, zipf, _] = Workload::RESIDENT;
    let mixes: [(_, &[_]); 4] = [
        (0, &all),
        (5, &[hot, zipf]),
        (50, &[hot, zipf]),
        (100, &all),
    ];
    for (write_percent, workloads) in mixes {
        for &workload in workloads {
            let contest = Contest::resident(workload, write_percent);
            measure(options, report, "", &contest, options.peers())?;
        }
    }
    btree(options, report)
}

pub fn disk(options: &Options, report: &mut Report) -> Result<()> {
    for disk in [Disk::Buffered, Disk::Direct] {
        for write_percent in [0, 50] {
            let contest = Contest::on_disk(disk.clone(), write_percent);
            measure(options, report, "", &contest, options.peers())?;
        }
    }
    Ok(())
}

pub fn routes(options: &Options, report: &mut Report) -> Result<()> {
    for workload in Workload::RESIDENT {
        let peers = BY_ROUTE.iter().filter(|it| options.wants_row(it.name));
        let contest = Contest::resident(workload, 0);
        measure(options, report, "routes-", &contest, peers)?;
    }
    Ok(())
}

pub fn instances(options: &Options, report: &mut Report) -> Result<()> {
    let [_, _, zipf, _] = Workload::RESIDENT;
    for contest in [
        Contest::resident(zipf, 5),
        Contest::on_disk(Disk::Buffered, 0),
        Contest::on_disk(Disk::Buffered, 50),
    ] {
        let peers = BY_INSTANCES.iter().filter(|it| options.wants_row(it.name));
        measure(options, report, "instances-", &contest, peers)?;
    }
    Ok(())
}

fn measure(
    options: &Options,
    report: &mut Report,
    prefix: &str,
    contest: &Contest,
    peers: impl Iterator<Item = &'static Peer>,
) -> Result<()> {
    let name = format!("{prefix}{}", contest.name());
    if !options.wants_table(&name) {
        return Ok(());
    }
    let mut table = Table::new(name, contest.caption(), "million requests a second");
    let (lists, entrants) = (contest.lists(&options.threads()), contest.enter(peers)?);
    for window in schedule(options.rounds, &options.threads(), options.window()) {
        for entrant in &entrants {
            let rates = window.rates(|thread, batch| entrant.serve(thread, &lists[thread][batch]));
            table.add(entrant.name, &on_threads(window.threads), millions(&rates));
        }
    }
    contest.audit(entrants);
    report.publish(table)
}

fn millions(rates: &[f64]) -> f64 {
    rates.iter().sum::<f64>() / 1e6
}

/// The tree has a root over `INNER` nodes. These have `FANOUT` leaves each, of `FANOUT` keys.
const INNER: u64 = 32;
const FANOUT: u64 = 176;
const LEAVES: u64 = INNER * FANOUT;

/// Lays the tree out level by level. The value of a key is its complement.
fn tree_node(page: u32, bytes: &mut [u8]) {
    let page = u64::from(page);
    let (level, first, count) = match page {
        0 => (2, 0, INNER),
        1..=INNER => (1, (page - 1) * FANOUT, FANOUT),
        _ => (0, (page - 1 - INNER) * FANOUT, FANOUT),
    };
    let entry = |n: u64| match level {
        2 => (n * FANOUT * FANOUT, 1 + n),
        1 => (n * FANOUT, 1 + INNER + n),
        _ => (n, !n),
    };
    Node(bytes).fill(level, &Vec::from_iter((first..first + count).map(entry)));
}

fn btree(options: &Options, report: &mut Report) -> Result<()> {
    let keys = (LEAVES * FANOUT) as u32;
    let caption = format!("Uniform lookups in a resident B+tree of {keys} keys on three levels.");
    let mut table = Table::new("btree", caption, "million lookups a second");
    if !options.wants_table(&table.name) {
        return Ok(());
    }
    let mut setup = Setup::resident((1 + INNER + LEAVES) as u32);
    setup.fill = &tree_node;
    let open = |peer: &Peer| Ok((peer.name, (peer.open)(&setup)?));
    let trees = options.peers().map(open).collect::<Result<Vec<_>>>()?;
    let most = options.threads().into_iter().max().unwrap_or(0);
    let lists = request_lists(Workload::Uniform { pages: keys }, 0, most);
    for window in schedule(options.rounds, &options.threads(), options.window()) {
        for (name, tree) in &trees {
            let rates = window.rates(|thread, batch| tree.look_up(&lists[thread][batch]));
            table.add(name, &on_threads(window.threads), millions(&rates));
        }
    }
    report.publish(table)
}
