//! The `pith` command.

mod commands;
mod config;
mod logging;
mod machine;
mod metrics;
mod planes;
mod signals;
mod terminal;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

/// A kernel-bypass IPv4 multicast router
#[derive(Debug, Parser)]
#[command(name = "pith", version)]
struct Arguments {
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    logging::start();
    match arguments.command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            // There is nowhere to say that this failed.
            let _ =
                writeln!(io::stderr(), "error: {}", terminal::plain_lines(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

/// Whether the reader of our output has seen enough, as in `pith show groups | head`.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let outermost = error.chain().next().and_then(|error| error.downcast_ref::<io::Error>());
    outermost.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
