//! Polling with a deadline.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

/// How long anything in the lab may take. It is generous, because tests share loaded CPUs.
pub const DEADLINE: Duration = Duration::from_secs(30);

const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Polls until `probe` says yes. Errors count as "not yet"; the last one explains a timeout.
pub fn wait_until(what: &str, mut probe: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(probe()?.then_some(())))
}

/// Like [`wait_until`], for a probe that finds a value.
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    wait_within(DEADLINE, what, probe)
}

/// Like [`wait_for`], with a deadline of the caller's choice.
pub fn wait_within<T>(
    limit: Duration,
    what: &str,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(1));
    loop {
        let last_try = start.elapsed() >= limit;
        let timeout = || format!("waited {limit:?} for {what}");
        match probe() {
            Ok(Some(value)) => return Ok(value),
            Ok(None) if last_try => return Err(anyhow!(timeout())),
            Err(error) if last_try => return Err(error.context(timeout())),
            _ => std::thread::sleep(pause),
        }
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}
