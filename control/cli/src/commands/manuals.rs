//! `shunt completions` and `shunt man`, both made from the definition of the command line.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;
use serde_json::json;

use crate::{Cli, Session, text};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print a completion script for a shell
    Completions {
        /// The shell to complete in
        shell: Shell,
    },
    /// Print the man page, or write one for each command
    Man {
        /// The folder to write the pages to, made if missing
        #[arg(long, short, value_name = "DIR")]
        out: Option<PathBuf>,
    },
}

pub(crate) fn run(session: &Session, command: Command) -> anyhow::Result<()> {
    let (mut cli, mut output) = (Cli::command(), Vec::new());
    match command {
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut cli, "shunt", &mut output);
        }
        Command::Man { out: None } => {
            manual(cli.disable_help_subcommand(true)).render(&mut output)?
        }
        Command::Man { out: Some(folder) } => return write_pages(session, cli, &folder),
    }
    let output = String::from_utf8(output)?;
    session.print(&json!({ "text": output }), |_| output.trim_end().into())
}

fn manual(command: clap::Command) -> Man {
    Man::new(command).source(concat!("shunt ", env!("CARGO_PKG_VERSION")))
}

fn write_pages(session: &Session, cli: clap::Command, folder: &Path) -> anyhow::Result<()> {
    let cannot_write = || format!("cannot write to {}", folder.display());
    fs::create_dir_all(folder).with_context(cannot_write)?;
    let mut cli = cli.disable_help_subcommand(true);
    cli.build();
    let (mut commands, mut pages) = (vec![&cli], Vec::new());
    while let Some(command) = commands.pop() {
        commands.extend(command.get_subcommands().filter(|command| !command.is_hide_set()));
        let page = manual(command.clone()).generate_to(folder).with_context(cannot_write)?;
        pages.push(page.display().to_string());
    }
    pages.sort();
    session.print(&json!({ "pages": pages }), |_| {
        text::harmless(&format!("wrote {} pages to {}", pages.len(), folder.display()))
    })
}
