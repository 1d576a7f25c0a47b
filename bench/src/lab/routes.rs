//! Static unicast routes along shortest paths.

use std::collections::VecDeque;
use std::fmt::Write;

use anyhow::Result;

use super::{Interface, Node};

/// Installs the routes of one node, by a breadth-first search over the links and LANs.
pub(super) fn install(node: &Node, segments: &[Vec<Interface>]) -> Result<()> {
    let mut seen = vec![false; segments.len()];
    // A node to visit, and the neighbour's interface through which it was reached.
    let mut queue = VecDeque::from([(node, None::<&Interface>)]);
    let mut commands = String::new();
    while let Some((visited, first_hop)) = queue.pop_front() {
        for (segment, seen) in segments.iter().zip(&mut seen) {
            let Some(end) = segment.iter().find(|end| end.node == *visited) else { continue };
            if std::mem::replace(seen, true) {
                continue;
            }
            if let Some(hop) = first_hop {
                writeln!(commands, "route replace {} via {}", end.subnet, hop.address)?;
            }
            for next in segment.iter().filter(|end| end.node != *visited && end.node.forwards()) {
                if !node.forwards() {
                    return node
                        .ip(&format!("route replace default via {}", next.address))
                        .map(drop);
                }
                queue.push_back((&next.node, first_hop.or(Some(next))));
            }
        }
    }
    node.sh(&format!("ip -batch - <<END\n{commands}END")).map(drop)
}
