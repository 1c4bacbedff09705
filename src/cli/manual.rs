//! The man page and the shell completions, both made from the command line's grammar.

use std::io;

use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use super::arguments::Arguments;

pub fn completions(shell: Shell) -> String {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "asfvm", &mut script);
    String::from_utf8_lossy(&script).into()
}

/// One page, with a section for each subcommand.
pub fn page() -> io::Result<String> {
    let mut command = Arguments::command().disable_help_subcommand(true);
    command.build();
    let (whole, mut page) = (Man::new(command.clone()), Vec::new());
    whole.render_title(&mut page)?;
    whole.render_name_section(&mut page)?;
    whole.render_synopsis_section(&mut page)?;
    whole.render_description_section(&mut page)?;
    let mut page = String::from_utf8_lossy(&page).into_owned();
    for subcommand in command.get_subcommands() {
        let (part, mut text) = (Man::new(subcommand.clone()), Vec::new());
        part.render_synopsis_section(&mut text)?;
        part.render_description_section(&mut text)?;
        part.render_options_section(&mut text)?;
        if subcommand.get_after_help().is_some() {
            part.render_extra_section(&mut text)?;
        }
        page += &format!(".SH \"ASFVM {}\"\n", subcommand.get_name().to_uppercase());
        for line in String::from_utf8_lossy(&text).lines() {
            page += if line.starts_with(".SH") { ".PP" } else { line };
            page.push('\n');
        }
    }
    Ok(page)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_know_the_subcommands_and_their_options() {
        let page = page().unwrap();
        assert!(page.contains(".SH \"ASFVM BOOT\"") && page.contains(r"\-\-disk"), "{page}");
        assert!(page.contains("124 on timeout"), "{page}");
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            assert!(completions(shell).contains("asf-model"), "{shell}");
        }
    }
}
