//! Holds the manual to the product. docs/internals/testing.md tells its writers how.

#[path = "../support/mod.rs"]
pub mod support;

mod links;
mod output;
mod page;
mod reader;
mod rules;
mod tree;

use std::path::Path;
use std::sync::Mutex;
use std::{env, thread};

use page::{Fault, Page};

/// The pages whose commands are checked: README.md, CONTRIBUTING.md and those in docs.
fn manual() -> Vec<Page> {
    let belongs =
        |page: &Page| page.path.starts_with("docs") || page.path.parent() == Some(Path::new(""));
    let pages: Vec<Page> = Page::all().into_iter().filter(belongs).collect();
    assert!(pages.iter().any(|page| page.path == Path::new("README.md")));
    pages
}

/// Checks the pages on all cores, and fails with every fault.
fn check(pages: &[Page], faults_of: impl Fn(&Page) -> Vec<Fault> + Sync) {
    let (waiting, found) = (Mutex::new(pages.iter()), Mutex::new(Vec::new()));
    let next = || waiting.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while let Some(page) = next() {
                    for (line, fault) in faults_of(page) {
                        let fault = format!("{}:{line}: {fault}", page.path.display());
                        found.lock().unwrap().push(fault);
                    }
                }
            });
        }
    });
    let found = found.into_inner().unwrap();
    assert!(found.is_empty(), "\n{}\n", found.join("\n"));
}

#[test]
fn links_lead_somewhere() {
    check(&Page::all(), links::broken);
}

#[test]
fn the_index_has_every_page_and_every_image_is_shown() {
    let pages = manual();
    for file in tree::files().iter().filter(|file| file.starts_with("docs")) {
        let index = Path::new("docs/README.md");
        let is_page = file.extension().is_some_and(|extension| extension == "md");
        let mut sources = pages.iter().filter(|page| !is_page || page.path == index);
        let linked = file == index || sources.any(|page| links::leads_to(page, file));
        assert!(linked, "nothing leads to {}; pages belong in docs/README.md", file.display());
    }
}

#[test]
fn the_source_names_only_pages_that_exist() {
    let others =
        |file: &&Path| !file.starts_with("tests/docs") && file.extension() != Some("md".as_ref());
    for file in tree::files().iter().map(Path::new).filter(others) {
        let text = tree::read(file);
        for word in tree::words(&text).filter(|word| word.starts_with("docs/")) {
            assert!(tree::has(word), "{} names {word}", file.display());
        }
    }
}

#[test]
fn what_is_in_backquotes_exists() {
    check(&manual(), rules::faults_in_backquotes);
}

#[test]
fn the_commands_do_what_the_pages_say() {
    let (mut pages, only) = (manual(), env::var("ASFVM_PAGE").unwrap_or_default());
    pages.retain(|page| page.path.to_str().unwrap().contains(&only));
    assert!(!pages.is_empty(), "no page has {only:?} in its path");
    check(&pages, reader::follow);
}

#[test]
fn each_kind_of_mistake_is_found() {
    let not_run = |command| format!("<!-- not run: a sample -->\n```sh\n{command}\n```");
    let samples = [
        ("[a](nowhere.md)".into(), "no such file"),
        ("![a](images/nothing.svg)".into(), "no such file"),
        ("[a](../README.md#nothing)".into(), "no such heading"),
        ("# One\n[a](#two)".into(), "no such heading"),
        ("`src/nothing.rs`".into(), "no such file"),
        (format!("`ASFVM_{}`", "NOTHING"), "nothing reads"),
        ("`--nothing`".into(), "no such option"),
        ("`--engine nothing`".into(), "invalid value"),
        ("`--inject contention,nothing=1`".into(), "invalid value"),
        ("`asfvm boot [--rw DIR]`".into(), "no such option"),
        ("`monitor nothing`".into(), "no such monitor command"),
        ("```sh\nfalse\n```".into(), "status 1"),
        ("```sh\nfalse | cat\n```".into(), "status 1"),
        ("```sh\ntrue # exit status 1\n```".into(), "status 0"),
        ("```console\n$ echo 1\n2\n```".into(), "printed"),
        ("```console\n$ echo a.c:1\n…\na.c:2\n```".into(), "printed"),
        ("```console\n$ gdb -q\n(gdb) nothing\n```".into(), "status 1"),
        ("```sh\necho :1234\n```".into(), "no asfvm waits"),
        ("```console\nasfvm doctor\n```".into(), "begins with `$ `"),
        ("```bash\ntrue\n```".into(), "no rule"),
        ("    indented".into(), "no rule"),
        ("<!-- not-run: misspelt -->".into(), "no rule"),
        (not_run("nothing"), "no rule"),
        (not_run("scripts/test | /bin/nothing"), "no rule"),
        (not_run("asfvm run --cpus 99 true"), "invalid value"),
        (not_run("asfvm run"), "required arguments"),
        (not_run("sudo env A=1 asfvm nothing"), "unrecognized subcommand"),
        (not_run("cargo run -- demo --nothing"), "unexpected argument"),
        (not_run("cargo test --test nothing"), "no such test"),
        (not_run("cargo test --lib no_such_name"), "no such test"),
        (not_run("cargo bench -- no-such-row"), "no such benchmark"),
        (not_run("make -C examples nothing"), "No rule to make"),
        (not_run("a=$(scripts/nothing)"), "no such script"),
        (not_run("scripts/guest-kernel nothing"), "its usage"),
    ];
    for (text, complaint) in samples {
        let page = Page::parse("docs/sample.md".into(), &text);
        let faults = [links::broken, rules::faults_in_backquotes, reader::follow].map(|f| f(&page));
        let faults = faults.concat();
        assert!(matches!(&faults[..], [one] if one.1.contains(complaint)), "{text}\n{faults:?}");
    }
}
