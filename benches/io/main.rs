//! The pool's I/O beside the bare system calls, as a Markdown table.
//!
//! `cargo bench --bench io` runs every group. Names after `--` choose some of them. The files go
//! in the build directory, and take up to 600 MiB.

#[cfg(target_os = "linux")]
mod bare;
#[cfg(target_os = "linux")]
mod checkpoints;
#[cfg(target_os = "linux")]
mod fixture;
#[cfg(target_os = "linux")]
mod measure;
#[cfg(target_os = "linux")]
mod misses;
#[cfg(target_os = "linux")]
mod prefetch;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[cfg(target_os = "linux")]
fn main() -> Result {
    type Group = (&'static str, fn() -> Result);
    const GROUPS: [Group; 4] = [
        ("prefetch", prefetch::run),
        ("checkpoint", checkpoints::run),
        ("direct", misses::run_direct),
        ("buffered", misses::run_buffered),
    ];
    let names = GROUPS.map(|(name, _)| name);
    let wanted = std::env::args().skip(1).filter(|arg| !arg.starts_with('-'));
    let wanted: Vec<_> = wanted.collect();
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        return Err(format!("there is no group {unknown}: choose from {names:?}").into());
    }
    measure::print_heading();
    for (name, run) in GROUPS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            run()?;
        }
    }
    Ok(())
}

#[cfg(not(target_os = "linux"))]
fn main() -> Result {
    Err("this benchmark needs Linux, for direct I/O and io_uring".into())
}
