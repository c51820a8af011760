//! `rocksync completions` and `rocksync man`, both made from the command's own definition.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::console::Console;
use crate::{Cli, Verdict};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  rocksync completions bash > ~/.local/share/bash-completion/completions/rocksync
  rocksync completions fish > ~/.config/fish/completions/rocksync.fish")]
pub(crate) struct CompletionsArgs {
    /// The shell that the script is for
    shell: Shell,
}

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  rocksync man | man -l -
  rocksync man --output /usr/local/share/man/man1")]
pub(crate) struct ManArgs {
    /// Write a page for each subcommand into this directory, instead of printing the main one
    #[arg(long, short, value_name = "DIR")]
    output: Option<PathBuf>,
}

pub(crate) fn completions(args: CompletionsArgs, console: &mut Console) -> Verdict {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "rocksync", &mut script);
    console.write(&script);
    Verdict::Done
}

pub(crate) fn man(args: ManArgs, console: &mut Console) -> Result<Verdict> {
    let command = Cli::command().disable_help_subcommand(true);
    match args.output {
        Some(dir) => clap_mangen::generate_to(command, &dir).map_err(|error| {
            let message = format!(
                "cannot write to {}: {error}; name a directory that exists and is writable",
                dir.display()
            );
            anyhow!(error).context(message)
        })?,
        None => {
            let mut page = Vec::new();
            Man::new(command).render(&mut page)?;
            console.write(&page);
        }
    }
    Ok(Verdict::Done)
}
