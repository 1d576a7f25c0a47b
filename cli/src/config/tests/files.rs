//! Files as people save them.

use pith_dataplane::Poll;

use super::*;

#[test]
fn files_are_read_as_people_save_them() {
    let text = format!("# Zürich\n{BASE}");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let saved: [Vec<u8>; 6] = [
        format!("\u{feff}{text}").into(),
        text.replace('\n', "\r\n").into(),
        utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        text.chars().map(|letter| letter as u8).collect(),
    ];
    for bytes in saved {
        assert_eq!(load_files(&[("router.toml", &bytes)]).unwrap(), load(BASE).unwrap());
    }
    let latin1 = load_files(&[("router.toml", b"[[interface]]\nname = 'z\xfcrich'")]);
    assert!(
        latin1.unwrap_err().starts_with("router.toml:2: interface.name: the value is not UTF-8")
    );
}

#[test]
fn what_is_no_configuration_is_refused_without_being_read_or_waited_for() {
    let dir = tempfile::tempdir().unwrap();
    let (huge, pipe) = (dir.path().join("huge"), dir.path().join("pipe"));
    fs::File::create(&huge).unwrap().set_len(1 << 36).unwrap();
    nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
    for (path, words) in [
        (Path::new("/dev/zero"), "at most 16 MiB"),
        (&huge, "at most 16 MiB"),
        (&pipe, "a pipe to which nobody writes"),
        (dir.path(), "Is a directory"),
        (Path::new("/no\x1b[2Jne"), r"/no\u{1b}[2Jne: cannot be read"),
    ] {
        let error = Config::load(path).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn each_worker_has_a_file_and_backups_are_ignored() {
    let router = format!("workers_dir = 'w'\n{BASE}");
    let with = |second: &str| {
        load_files(&[
            ("router.toml", router.as_bytes()),
            ("w/cpu0.toml", b"cpu = 0\nqueues = [0]"),
            ("w/cpu0.toml~", b"cpu = 0"),
            ("w/cpu0.toml.bak", b"cpu = 0"),
            ("w/.#cpu0.toml", b"junk"),
            ("w/cpu1.TOML", second.as_bytes()),
        ])
    };
    let workers = with("cpu = 1\npoll = 'Busy'").unwrap().dataplane.workers;
    let workers: Vec<_> = workers.iter().map(|worker| (worker.cpu, worker.poll)).collect();
    assert_eq!(workers, [(0, Poll::Adaptive), (1, Poll::Busy)]);
    for (text, error) in [
        ("batch = 8", "w/cpu1.TOML:1: cpu: missing"),
        ("\ncpu = 0", "w/cpu1.TOML:2: cpu: expected a CPU of its own"),
        ("cpu = 1\nqueues = [0]", "w/cpu1.TOML:2: queues: queue 0 belongs"),
        ("cpu = 1\nframes = 64", "w/cpu1.TOML:2: frames: expected at least"),
    ] {
        let found = with(text).unwrap_err();
        assert!(found.starts_with(error), "{found}");
    }
    assert_refused(&format!("workers_dir = 'none'\n{BASE}"), "1: workers_dir: cannot read none");
}
