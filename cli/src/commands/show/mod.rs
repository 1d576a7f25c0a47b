//! `pith show`: a running router's state, as a table or as JSON.

mod counters;
mod pim;
mod routing;
mod subnets;
pub(super) mod table;
mod workers;

use std::io::{self, BufWriter, Write};
use std::path::Path;

use anyhow::Result;
use pith_controlplane::daemon::{self, query};
use pith_controlplane::status::{
    Border, Circuit, Core, Group, Interface, Member, Neighbor, Peer, Subnet,
};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::ConfigFile;
use crate::config::Config;
use crate::planes::{self, dataplane};
use crate::terminal::plain;
use table::Row;

/// What to show, and how.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[arg(ignore_case = true)]
    topic: Topic,
    /// Print JSON in place of a table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    file: ConfigFile,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Topic {
    /// Each interface's state, addresses, designated router and querier
    Interfaces,
    /// The trees and static routes
    Groups,
    /// The groups that hosts have joined
    Members,
    /// The other routers on each link
    #[value(alias = "neighbours")]
    Neighbors,
    /// The core of each range of groups
    Cores,
    /// PIM's rendezvous point for each range of groups
    #[value(alias = "rp")]
    Rps,
    /// PIM's state for each source: its tree, Registers and Asserts
    Sources,
    /// The election of the designated border router
    #[value(alias = "border")]
    Borders,
    /// The logical subnets over VXLAN
    #[value(alias = "lis")]
    Subnets,
    /// Their peers, and the way to each
    Peers,
    /// Which peers get a copy of each group or source
    Circuits,
    /// What was received, sent and dropped, and why
    Counters,
    /// The workers, their queues and how frames reach them
    Workers,
}

/// Prints one topic.
pub fn run(arguments: &Arguments) -> Result<()> {
    let (run_dir, json) = (&Config::run_dir(&arguments.file.path)?, arguments.json);
    match arguments.topic {
        Topic::Interfaces => list::<Interface>(run_dir, daemon::Topic::Interfaces, json),
        Topic::Groups => list::<Group>(run_dir, daemon::Topic::Groups, json),
        Topic::Members => list::<Member>(run_dir, daemon::Topic::Members, json),
        Topic::Neighbors => list::<Neighbor>(run_dir, daemon::Topic::Neighbors, json),
        Topic::Cores => list::<Core>(run_dir, daemon::Topic::Cores, json),
        Topic::Rps => list::<pim::Rp>(run_dir, daemon::Topic::Rps, json),
        Topic::Sources => list::<pim::Source>(run_dir, daemon::Topic::Groups, json),
        Topic::Borders => list::<Border>(run_dir, daemon::Topic::Borders, json),
        Topic::Subnets => list::<Subnet>(run_dir, daemon::Topic::Subnets, json),
        Topic::Peers => list::<Peer>(run_dir, daemon::Topic::Peers, json),
        Topic::Circuits => list::<Circuit>(run_dir, daemon::Topic::Circuits, json),
        Topic::Counters => print(&counters::read(run_dir)?, json, counters::text),
        Topic::Workers => print(&workers::read(&dataplane(run_dir)?)[..], json, workers::text),
    }
}

fn list<T>(run_dir: &Path, topic: daemon::Topic, json: bool) -> Result<()>
where
    T: Row + Serialize + DeserializeOwned,
{
    let mut rows: Vec<T> = query(run_dir, topic)?;
    rows.retain(T::belongs);
    if !json {
        warn_of_dataplane(run_dir);
    }
    print(&rows[..], json, table::of_rows)
}

/// The control plane's view looks healthy even where nothing is forwarded.
fn warn_of_dataplane(run_dir: &Path) {
    let description = match dataplane(run_dir) {
        Ok(client) => client.description,
        Err(error) => return eprintln!("warning: {error}"),
    };
    for (_, port) in planes::ports(&description) {
        if let Some(problem) = &port.problem {
            eprintln!("warning: {} forwards nothing: {}", plain(&port.name), plain(problem));
        }
    }
}

fn print<T: Serialize + ?Sized>(state: &T, json: bool, text: fn(&T) -> String) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    if json {
        serde_json::to_writer_pretty(&mut out, state).map_err(io::Error::from)?;
    } else {
        out.write_all(text(state).as_bytes())?;
    }
    writeln!(out)?;
    Ok(out.flush()?)
}
