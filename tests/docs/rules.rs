//! How a command is checked without running it. Each program that a page uses so needs a rule here.

use std::env;
use std::process::{Command, Stdio};

use crate::page::{Fault, Item, Page};
use crate::reader::PORT;
use crate::support::{ASFVM, ROOT, scratch};
use crate::tree;

type Verdict = Result<(), String>;

/// Others' programs, of which we check only that they are installed.
const TOOLS: [&str; 4] = ["addr2line", "cc", "head", "ip"];

pub fn check(words: &[&str]) -> Verdict {
    match words {
        ["asfvm", arguments @ ..] => asfvm(arguments),
        ["cargo", command, arguments @ ..] => cargo(command, arguments),
        ["make", arguments @ ..] => {
            printed(Command::new("make").current_dir(ROOT).arg("--dry-run").args(arguments))
                .map(drop)
        }
        ["gdb", arguments @ ..] => gdb(arguments),
        ["sudo" | "env", rest @ ..] => check(after_options(rest)),
        ["parallel", rest @ ..] => parallel(after_options(rest)),
        [path, arguments @ ..] if is_script(path) => script(path, arguments),
        [tool, ..] if TOOLS.contains(tool) => {
            let find = r#"PATH=$PATH:/usr/sbin command -v "$0""#;
            require(printed(Command::new("bash").args(["-c", find, tool])).is_ok(), "not installed")
        }
        _ => {
            Err(format!("no rule covers `{}`; run it, or add one to {}", words.join(" "), file!()))
        }
    }
}

/// Checks the commands, options, paths and variables that a page mentions in its sentences.
pub fn faults_in_backquotes(page: &Page) -> Vec<Fault> {
    page.faults(|item| match item {
        Item::Code(code) if !page.has_the_reader_save(code) => {
            names(code).and_then(|()| mention(code)).map_err(|fault| format!("`{code}`: {fault}"))
        }
        Item::Html(comment) if comment.contains("not run") => names(comment),
        _ => Ok(()),
    })
}

fn names(text: &str) -> Verdict {
    tree::words(text).try_for_each(|word| match word.split_once('/') {
        Some((top, _)) if !["", ".", ".."].contains(&top) && tree::has(top) => {
            require(tree::has(word), &format!("no such file as {word}"))
        }
        _ if word.starts_with("ASFVM_") && word != "ASFVM_" => {
            let reads =
                |folder| tree::has_line(folder, |line| tree::words(line).any(|w| w == word));
            require(
                ["src", "tests", "benches", "scripts"].into_iter().any(reads),
                "nothing reads it",
            )
        }
        _ => Ok(()),
    })
}

/// A sentence may give only the start of a command, or have placeholders such as FILE in it.
fn mention(code: &str) -> Verdict {
    let words: Vec<&str> = code.split_whitespace().collect();
    let is_placeholder = |word: &&str| {
        word.starts_with('[')
            || word.starts_with(char::is_uppercase) && *word == word.to_uppercase()
    };
    let literal = &words[..words.iter().position(is_placeholder).unwrap_or(words.len())];
    let unfinished = |fault: String| require(fault.contains("required arguments"), &fault);
    match literal {
        ["asfvm", command, ..] if literal.len() < words.len() => {
            has_options(&help(command)?, &tree::words(code).collect::<Vec<_>>())
        }
        ["asfvm", _, ..] => check(literal).or_else(unfinished),
        ["cargo" | "make" | "sudo", _, ..] => check(literal),
        [path, ..] if is_script(path) => check(literal),
        ["monitor", command, ..] => {
            let in_help = |line: &str| line.starts_with(&format!("monitor {command} "));
            require(tree::has_line("src/gdb", in_help), "no such monitor command")
        }
        [option, values @ ..] if is_option(option) => {
            let command = command_with(option).ok_or("asfvm has no such option")?;
            match values {
                [] => Ok(()),
                _ => asfvm(&[&[command.as_str()], literal].concat()).or_else(unfinished),
            }
        }
        _ => Ok(()),
    }
}

/// Gives the arguments to asfvm itself, in an empty folder, with a kernel that does not exist.
fn asfvm(arguments: &[&str]) -> Verdict {
    let mut arguments = arguments.to_vec();
    if let Some(at) = arguments.iter().position(|&word| word == "--kernel") {
        arguments.drain(at..arguments.len().min(at + 2));
    }
    if let Some(at) = arguments.windows(2).position(|pair| pair == ["--gdb", PORT]) {
        arguments[at + 1] = "0";
    }
    if has_options(&help(arguments.first().ok_or("no command")?)?, &["--kernel"]).is_ok() {
        arguments.splice(1..1, ["--kernel", "missing"]);
    }
    let (folder, mut command) = (scratch(), Command::new(ASFVM));
    command.args(arguments).current_dir(&folder).env("XDG_CACHE_HOME", folder.path());
    // The parser's complaints begin so, and all others with "asfvm:".
    printed(&mut command).map(drop).or_else(|fault| require(!fault.starts_with("error:"), &fault))
}

fn help(command: &str) -> Result<String, String> {
    printed(Command::new(ASFVM).args([command, "--help"]))
}

/// The first of asfvm's commands that has this option.
fn command_with(option: &str) -> Option<String> {
    let overview = printed(Command::new(ASFVM).arg("--help")).unwrap();
    let mut commands =
        overview.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let has =
        |command: &&str| help(command).is_ok_and(|help| has_options(&help, &[option]).is_ok());
    commands.find(has).map(String::from)
}

fn cargo(command: &str, arguments: &[&str]) -> Verdict {
    let mut parts = arguments.splitn(2, |&word| word == "--");
    let [own, passed] = [(); 2].map(|()| parts.next().unwrap_or_default());
    has_options(&printed(Command::new(env!("CARGO")).args([command, "--help"]))?, own)?;
    match command {
        "run" if !passed.is_empty() => asfvm(passed),
        "bench" => passed.iter().try_for_each(|name| {
            let names_it = |line: &str| line.contains(&format!("{name:?}"));
            require(tree::has_line("benches", names_it), "no such benchmark")
        }),
        "test" => {
            let harness = printed(Command::new(env::current_exe().unwrap()).arg("--help"))?;
            has_options(&harness, passed).and_then(|()| tests(own))
        }
        _ => Ok(()),
    }
}

/// Checks that the arguments of `cargo test` select something.
fn tests(arguments: &[&str]) -> Verdict {
    let (places, filters) = match arguments {
        ["--test", name, rest @ ..] => {
            ([format!("tests/{name}"), format!("tests/{name}.rs")], rest)
        }
        rest => (["src".into(), "src".into()], rest),
    };
    let place = places.iter().find(|place| tree::has(place)).ok_or("no such test")?;
    filters.iter().filter(|word| !word.starts_with('-')).try_for_each(|filter| {
        let declares = |line: &str| {
            let words: Vec<_> = tree::words(line).collect();
            words
                .windows(2)
                .any(|pair| ["fn", "mod"].contains(&pair[0]) && pair[1].contains(filter))
        };
        require(tree::has_line(place, declares), "no such test")
    })
}

fn is_script(word: &str) -> bool {
    word.starts_with("scripts/") || word.starts_with(".ci/")
}

/// Holds the arguments to the comment at the top of the script.
fn script(path: &str, arguments: &[&str]) -> Verdict {
    require(tree::has(path), "no such script")?;
    let text = tree::read(path);
    let usage =
        text.lines().take_while(|line| line.starts_with('#')).collect::<Vec<_>>().join("\n");
    let names = |word: &str| tree::words(&usage).any(|known| known == word);
    match arguments.first() {
        // Its usage lists all that can stand for these two.
        Some(first) if is_option(first) || names("COMMAND") || names("RUN") => {
            require(names(first), &format!("its usage does not have {first}"))
        }
        _ => Ok(()),
    }
}

fn gdb(arguments: &[&str]) -> Verdict {
    arguments.windows(2).filter(|pair| pair[0] == "-ex").try_for_each(|pair| {
        let question = format!("help {}", pair[1].split(' ').next().unwrap());
        printed(Command::new("gdb").args(["-batch", "-nx", "-ex", &question])).map(drop)
    })
}

/// Checks the command that GNU parallel would make of each value.
fn parallel(words: &[&str]) -> Verdict {
    let at = words.iter().position(|&word| word == ":::").ok_or("no values")?;
    words[at + 1..].iter().try_for_each(|value| {
        let command: Vec<_> = words[..at].iter().map(|word| word.replace("{}", value)).collect();
        check(&command.iter().map(String::as_str).collect::<Vec<_>>())
    })
}

/// The command that follows a wrapper's options and variables.
fn after_options<'a>(words: &'a [&'a str]) -> &'a [&'a str] {
    &words[words.iter().take_while(|word| word.starts_with('-') || word.contains('=')).count()..]
}

fn is_option(word: &str) -> bool {
    word.starts_with("--") && word != "--"
}

fn has_options(help: &str, words: &[&str]) -> Verdict {
    words.iter().filter(|word| is_option(word)).try_for_each(|option| {
        let declares = |line: &str| {
            line.trim_start().starts_with('-') && tree::words(line).take(2).any(|w| w == *option)
        };
        require(help.lines().any(declares), &format!("no such option as {option}"))
    })
}

/// Standard output if the command succeeds, and else standard error.
fn printed(command: &mut Command) -> Result<String, String> {
    let output = command.env("LC_ALL", "C").stdin(Stdio::null()).output();
    let output = output.map_err(|error| format!("{command:?}: {error}"))?;
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

fn require(holds: bool, fault: &str) -> Verdict {
    if holds { Ok(()) } else { Err(fault.into()) }
}
