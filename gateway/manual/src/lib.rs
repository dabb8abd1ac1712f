//! Lets a packager ask any of the programs for its man pages and completions.

#![forbid(unsafe_code)]

use std::path::Path;
use std::{env, fs, io, process};

use clap::{Command, Parser};
use clap_complete::Shell;

/// Where Debian's shells look, below `/usr/share`.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "NAME"),
    (Shell::Fish, "fish/vendor_completions.d", "NAME.fish"),
    (Shell::Zsh, "zsh/vendor-completions", "_NAME"),
];

/// Like [`Parser::parse`], but `--write-manual SHARE_DIRECTORY` writes the files and exits.
///
/// That option is kept from clap, which would offer even a hidden one as a completion.
pub fn parse<T: Parser>() -> T {
    let arguments: Vec<_> = env::args_os().skip(1).collect();
    if let [option, share] = arguments.as_slice()
        && option == "--write-manual"
    {
        let Err(error) = write(T::command(), Path::new(share)) else { process::exit(0) };
        eprintln!("error: cannot write in {}: {error}; name another directory", share.display());
        process::exit(1);
    }
    T::parse()
}

fn write(mut command: Command, share: &Path) -> io::Result<()> {
    let pages = share.join("man/man1");
    fs::create_dir_all(&pages)?;
    clap_mangen::generate_to(command.clone(), pages)?;

    let name = command.get_name().to_owned();
    for (shell, directory, file) in COMPLETIONS {
        let (directory, mut script) = (share.join(directory), Vec::new());
        clap_complete::generate(shell, &mut command, &name, &mut script);
        fs::create_dir_all(&directory)?;
        fs::write(directory.join(file.replace("NAME", &name)), script)?;
    }
    Ok(())
}
