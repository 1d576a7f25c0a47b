//! The log: one line per event on standard error, filtered by `RUST_LOG`.

use std::io::Write;

use env_logger::Env;

/// Starts logging at `info`, unless the environment says otherwise.
pub fn start() {
    env_logger::Builder::from_env(Env::default().default_filter_or("info"))
        .format(|out, record| {
            let krate = record.target().split("::").next().unwrap_or_default();
            let part = krate.trim_start_matches("pith_");
            let (time, level) = (out.timestamp_millis(), record.level());
            writeln!(out, "{time} {level:<5} {part}: {}", record.args())
        })
        .init();
}
