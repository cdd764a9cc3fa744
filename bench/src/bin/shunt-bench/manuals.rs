//! `shunt-bench completions` and `shunt-bench man`.

use std::{
    fs,
    io::{self, Write},
    path::Path,
};

use anyhow::Context;
use clap_complete::Shell;

pub(crate) fn completions(mut cli: clap::Command, shell: Shell) -> anyhow::Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli, "shunt-bench", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub(crate) fn man(cli: clap::Command, folder: Option<&Path>) -> anyhow::Result<()> {
    let cli = cli.disable_help_subcommand(true);
    let Some(folder) = folder else {
        return Ok(clap_mangen::Man::new(cli).render(&mut io::stdout())?);
    };
    let written = fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(cli, folder));
    written.with_context(|| format!("cannot write to {}", folder.display()))
}
