//! Follows a page from its top, as a reader would who has just installed asfvm.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, PipeReader};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::{env, iter, mem};

use tempfile::TempDir;

use crate::output::{self, GAP};
use crate::page::{Fault, Item, Page};
use crate::support::{ASFVM, Linux, ROOT, TIMEOUT_SECONDS, scratch};
use crate::{rules, tree};

/// The languages of blocks that hold no commands.
const LISTINGS: [&str; 9] = ["asm", "c", "cmake", "cpp", "json", "meson", "rust", "text", "toml"];
/// The pages' port for gdb. The test has asfvm pick a free one instead.
pub const PORT: &str = "1234";

/// A `~/.cache` in which asfvm finds the tests' kernel, as if it had fetched it.
static CACHE: LazyLock<PathBuf> = LazyLock::new(|| {
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join("docs-cache");
    let (package, linux) = (cache.join("asfvm/linux-image-cloud-amd64"), Linux::get("default"));
    _ = fs::remove_dir_all(&package);
    fs::create_dir_all(package.join("boot")).unwrap();
    symlink(&linux.image, package.join(format!("boot/vmlinuz-{}", linux.release))).unwrap();
    symlink(linux.image.with_file_name("lib"), package.join("lib")).unwrap();
    cache
});

/// Returns the first fault, since later commands build on earlier ones.
pub fn follow(page: &Page) -> Vec<Fault> {
    let (mut reader, mut not_run) = (Reader::new(), false);
    let mut take = |item: &Item| match item {
        Item::Html(html) => {
            let comment = html.strip_prefix("<!-- ").and_then(|rest| rest.strip_suffix(" -->"));
            match comment.and_then(|comment| comment.split_once(": ")) {
                Some(("setup", command)) => reader.run(&Step::new(command)),
                Some(("not run", _reason)) => {
                    not_run = true;
                    Ok(())
                }
                _ => Err(format!("no rule covers {html}")),
            }
        }
        Item::Block { language, text, save_as } => {
            let not_run = mem::take(&mut not_run);
            if let Some(name) = save_as {
                reader.save(name, text);
            }
            let steps = match language.as_str() {
                "console" => transcript(text)?,
                "sh" => script(text),
                listing if LISTINGS.contains(&listing) => Vec::new(),
                _ => return Err(format!("no rule covers a block in the language {language:?}")),
            };
            steps.iter().try_for_each(|step| {
                let outcome = if not_run { reader.rehearse(step) } else { reader.run(step) };
                outcome.map_err(|fault| format!("`{}`: {fault}", step.command))
            })
        }
        Item::Link(_) | Item::Code(_) => Ok(()),
    };
    let first = page.items.iter().find_map(|(line, item)| Some((*line, take(item).err()?)));
    first.into_iter().collect()
}

struct Step<'a> {
    command: String,
    /// What is typed at gdb's prompt.
    typed: Vec<&'a str>,
    /// The output, if the page shows it.
    shown: Option<Vec<&'a str>>,
}

impl Step<'_> {
    fn new(command: &str) -> Self {
        Self { command: command.into(), typed: Vec::new(), shown: None }
    }

    fn status(&self) -> i32 {
        let stated = self.command.split_once("# exit status ").map(|(_, rest)| tree::words(rest));
        stated.and_then(|mut words| words.next()?.parse().ok()).unwrap_or(0)
    }
}

fn script(text: &str) -> Vec<Step<'static>> {
    let joined = text.replace("\\\n", "");
    joined
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(Step::new)
        .collect()
}

fn transcript(text: &str) -> Result<Vec<Step<'_>>, String> {
    let mut steps = Vec::new();
    for line in text.lines() {
        if let Some(command) = line.strip_prefix("$ ") {
            steps.push(Step { shown: Some(Vec::new()), ..Step::new(command) });
        } else if let Some(Step { typed, shown: Some(shown), .. }) = steps.last_mut() {
            let input = line.strip_prefix("(gdb) ");
            typed.extend(input);
            shown.push(if input.is_some() { GAP } else { line });
        } else {
            return Err("a `console` block begins with `$ `".into());
        }
    }
    for step in steps.iter_mut().filter(|step| !step.typed.is_empty()) {
        let shown = step.shown.get_or_insert_default();
        shown.push(GAP);
        shown.dedup_by(|a, b| *a == GAP && *b == GAP);
    }
    Ok(steps)
}

/// An asfvm in the background, which waits for gdb.
struct Server {
    process: Child,
    port: String,
    _output: BufReader<PipeReader>,
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

struct Reader {
    server: Option<Server>,
    home: TempDir,
    folder: PathBuf,
    /// The commands so far that were not run. Later ones may use their variables.
    rehearsed: String,
}

impl Reader {
    fn new() -> Self {
        let home = scratch();
        let [folder, bin] = ["work", "bin"].map(|name| home.path().join(name));
        fs::create_dir(&folder).unwrap();
        fs::create_dir(&bin).unwrap();
        symlink(ASFVM, bin.join("asfvm")).unwrap();
        symlink(&*CACHE, home.path().join(".cache")).unwrap();
        Self { server: None, home, folder, rehearsed: String::new() }
    }

    fn save(&self, name: &str, text: &str) {
        let path = self.folder.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    /// A program with the reader's folder and environment.
    fn command(&self, program: &str) -> Command {
        let (mut command, path) = (Command::new(program), env::var_os("PATH").unwrap());
        let path = iter::once(self.home.path().join("bin")).chain(env::split_paths(&path));
        command.current_dir(&self.folder).stdin(Stdio::null());
        command.env("HOME", self.home.path()).env("PATH", env::join_paths(path).unwrap());
        command.env("SOURCE", ROOT).env("LC_ALL", "C").env("CARGO_NET_OFFLINE", "true");
        let rustup = env::var_os("RUSTUP_HOME").map(PathBuf::from);
        command.envs(
            rustup
                .or(env::home_dir().map(|home| home.join(".rustup")))
                .map(|home| ("RUSTUP_HOME", home)),
        );
        for inherited in ["XDG_CACHE_HOME", "CARGO_TARGET_DIR", "CARGO_TERM_COLOR", "MAKEFLAGS"] {
            command.env_remove(inherited);
        }
        command
    }

    fn run(&mut self, step: &Step) -> Result<(), String> {
        let shown = step.shown.as_deref();
        let listed = step.command.strip_prefix("cat ").filter(|name| !name.contains(' '));
        if let (Some(name), Some(lines)) = (listed, shown)
            && !self.folder.join(name).exists()
        {
            self.save(name, &(lines.join("\n") + "\n"));
        }
        let printed = match step.command.strip_suffix('&') {
            Some(command) if shown.is_none_or(<[_]>::is_empty) => {
                return self.serve(command).map(drop);
            }
            Some(command) => self.serve(command)?,
            None => self.run_to_its_end(step)?,
        };
        let as_shown = |shown: &[&str]| {
            let figures_vary = shown.contains(&GAP) || step.command.contains("figures vary");
            output::matches(shown, &printed, figures_vary)
        };
        shown.is_none_or(as_shown).then_some(()).ok_or(format!("it printed\n{printed}"))
    }

    /// The pages' port may be anyone's on this host, so nothing is let through to it.
    fn with_real_port(&self, text: &str) -> Result<String, String> {
        let port = format!(":{PORT}");
        match &self.server {
            Some(server) => Ok(text.replace(&port, &server.port)),
            None if text.contains(&port) => Err("no asfvm waits for gdb".into()),
            None => Ok(text.into()),
        }
    }

    /// Returns standard output and error together.
    fn run_to_its_end(&mut self, step: &Step) -> Result<String, String> {
        let [log, folder, typed] =
            ["log", "folder", "typed"].map(|name| self.home.path().join(name));
        let mut command = self.with_real_port(&step.command)?;
        fs::write(&typed, self.with_real_port(&step.typed.join("\n"))? + "\n").unwrap();
        if !step.typed.is_empty() {
            command += " -batch -x ~/typed";
        }
        let left_out = tree::LEFT_OUT.map(|name| format!("--exclude={name}")).join(" ");
        let script = format!(
            r#"checkout() {{
                [[ -d ~/asfvm ]] || {{ mkdir ~/asfvm && tar -C "$SOURCE" {left_out} -c . | tar -C ~/asfvm -x; }}
                cd ~/asfvm
            }}
            trap 'printf %s "$PWD" >~/folder' EXIT
            set -o pipefail
            {command}"#
        );
        let file = File::create(&log).unwrap();
        let mut shell = self.command("timeout");
        shell.args([TIMEOUT_SECONDS, "bash", "-c", &script]);
        let status = shell.stdout(file.try_clone().unwrap()).stderr(file).status().unwrap();
        self.folder = fs::read_to_string(folder).unwrap().into();
        let printed = String::from_utf8_lossy(&fs::read(log).unwrap()).into_owned();
        match status.code() {
            Some(code) if code == step.status() => Ok(printed),
            code => Err(format!("it ended with status {}, after\n{printed}", code.unwrap_or(-1))),
        }
    }

    /// Starts an asfvm that waits for gdb, and returns the line in which it says so.
    fn serve(&mut self, command: &str) -> Result<String, String> {
        let option = format!("--gdb {PORT}");
        if !command.contains(&option) {
            return Err(format!("no rule covers a background command without {option}"));
        }
        let script = format!("exec {}", command.replace(&option, "--gdb 0"));
        let (output, writer) = io::pipe().unwrap();
        let mut shell = self.command("bash");
        let process =
            shell.args(["-c", &script]).stdout(Stdio::null()).stderr(writer).spawn().unwrap();
        drop(shell);
        let (mut output, mut line) = (BufReader::new(output), String::new());
        output.read_line(&mut line).unwrap();
        let port = line.trim_end().split_once("127.0.0.1").map_or("", |(_, port)| port).to_owned();
        let server = self.server.insert(Server { process, port, _output: output });
        if server.port.is_empty() {
            return Err(format!("it printed\n{line}"));
        }
        Ok(line.replace(&server.port, &format!(":{PORT}")))
    }

    /// Has bash take the command apart, with every program replaced by a function that notes its
    /// arguments, and holds each of those calls to the rules.
    fn rehearse(&mut self, step: &Step) -> Result<(), String> {
        // bash would look no further for a program whose name is a path.
        let paths = tree::words(&step.command).filter(|word| word.contains('/'));
        let functions: String =
            paths.map(|path| format!("{path}() {{ note {path} \"$@\"; }}\n")).collect();
        let script = format!(
            r#"PATH=/nowhere
            note() {{ printf '%s\0' "$@" $'\n' >>~/calls; echo output; }}
            command_not_found_handle() {{ note "$@"; }}
            {}
            : >~/calls
            {functions}{}"#,
            self.rehearsed, step.command
        );
        self.rehearsed += &format!("{functions}{}\n", step.command);
        let run = self.command("bash").args(["-c", &script]).output().unwrap();
        if !run.status.success() {
            return Err(String::from_utf8_lossy(&run.stderr).into());
        }
        let calls = fs::read_to_string(self.home.path().join("calls")).unwrap();
        let mut calls = calls.split_terminator("\0\n\0");
        calls.try_for_each(|call| rules::check(&call.split('\0').collect::<Vec<_>>()))
    }
}
