//! The examples and the reference.

use pith_controlplane::settings::CbtTimers;

use super::*;

#[test]
fn every_example_is_valid() {
    let examples = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../configs")).unwrap();
    let paths = examples.map(|entry| entry.unwrap().path());
    let paths: Vec<_> = paths.filter(|path| path.extension() == Some("toml".as_ref())).collect();
    assert!(!paths.is_empty());
    paths.iter().for_each(|path| drop(Config::load(path).unwrap()));
}

/// A block with a `cpu` is a worker's file. One without interfaces is part of a router's.
#[test]
fn every_example_in_the_manual_is_valid() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let in_dir = |dir| fs::read_dir(root.join(dir)).unwrap().map(|entry| entry.unwrap().path());
    let pages = in_dir("docs").chain([root.join("README.md")]);
    let pages = pages.map(|path| fs::read_to_string(path).unwrap()).collect::<String>();
    let blocks = pages.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let workers = in_dir("configs/workers.d").map(|path| fs::read_to_string(path).unwrap());
    let examples = Vec::from_iter(blocks.map(String::from).chain(workers));
    assert!(examples.len() >= 10);
    for example in examples {
        let keys: toml::Table = example.parse().unwrap();
        let (router, worker) = match ["cpu", "interface", "lis"].map(|key| keys.contains_key(key)) {
            [true, ..] => (format!("workers_dir = 'w'\n{BASE}"), &example[..]),
            [false, false, false] => (format!("{example}\n{BASE}"), ""),
            _ => (example.clone(), ""),
        };
        let files = [("router.toml", router.as_bytes()), ("w/cpu.toml", worker.as_bytes())];
        load_files(&files).unwrap_or_else(|error| panic!("{example}\ngave {error}"));
    }
}

#[test]
fn the_reference_names_every_key() {
    let reference = include_str!("../../../../docs/configuration.md");
    let timers = [CbtTimers::NAMES, pith_controlplane::pim::Timers::NAMES];
    let ports = [interfaces::KEYS, subnets::KEYS, policy::PORT_KEYS, policy::LIMIT_KEYS];
    let rest = [KEYS, igmp::KEYS, workers::KEYS];
    for name in [&timers[..], &ports, &rest].concat().concat() {
        let forms = [format!("`{name}`"), format!("[{name}]`"), format!("[{name}]]`")];
        assert!(forms.iter().any(|form| reference.contains(form)), "{name}");
    }
}
