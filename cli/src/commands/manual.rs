//! `pith manual`: man pages and shell completions, made from the definition of the command line.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/pith"),
    (Shell::Zsh, "zsh/site-functions/_pith"),
    (Shell::Fish, "fish/vendor_completions.d/pith.fish"),
];

/// The arguments of `pith manual`.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The data directory under which to write them, such as /usr/local/share
    #[arg(value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
}

/// Writes the files, where `man` and the shells look for them.
pub fn run(Arguments { directory }: &Arguments) -> Result<()> {
    for (shell, file) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut crate::Arguments::command(), "pith", &mut script);
        write(&directory.join(file), &script)?;
    }
    let mut command = crate::Arguments::command().disable_help_subcommand(true);
    command.build();
    write_pages(&command, &directory.join("man/man1"))
}

/// Writes the page of a command, and those of the commands under it.
fn write_pages(command: &clap::Command, directory: &Path) -> Result<()> {
    let page = Man::new(command.clone()).source(concat!("pith ", env!("CARGO_PKG_VERSION")));
    let mut text = Vec::new();
    page.render(&mut text)?;
    text.extend(b".SH \"SEE ALSO\"\n.BR pith (1),\n.BR pith.toml (5)\n");
    write(&directory.join(page.get_filename()), &text)?;
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(command, directory))
}

fn write(path: &Path, contents: &[u8]) -> Result<()> {
    let written =
        fs::create_dir_all(path.with_file_name("")).and_then(|()| fs::write(path, contents));
    written.with_context(|| format!("cannot write {}", path.display()))
}
