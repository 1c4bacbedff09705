//! The source is laid out as the architecture page says.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const SOURCE_FOLDERS: [&str; 7] =
    ["src", "firmware", "sdk", "examples", "experiments", "benches", "fuzz"];
const MOST_FILES: usize = 16;
/// Instructions and tests are lists by nature. The others hold what builds and the fuzzer leave.
const EXEMPT: [&str; 6] = ["insn", "tests", "target", "build", "corpus", "artifacts"];

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn files_below(path: &Path) -> Vec<PathBuf> {
    if path.is_dir() {
        entries(path).iter().flat_map(|entry| files_below(entry)).collect()
    } else {
        vec![path.into()]
    }
}

/// The modules in each row of the page's table, from the top.
fn layers() -> Vec<Vec<String>> {
    let page = include_str!("../docs/internals/architecture.md");
    let (_, section) = page.split_once("## Source layout\n").expect("the page has that section");
    let lines = section.lines().skip_while(|line| !line.starts_with('|'));
    let cells = lines.map_while(|line| line.strip_prefix('|')?.split('|').next());
    let modules = |cell: &str| {
        cell.split('`').filter_map(|word| Some(word.strip_prefix("src/")?.into())).collect()
    };
    cells.map(modules).collect()
}

/// The top modules that a file names, by paths from `crate` or with enough `super`s. The file's
/// module is `depth` levels below the crate.
fn imports(source: &str, depth: usize) -> BTreeSet<String> {
    let lines = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    let code: String = lines.flat_map(|line| [line, "\n"]).collect();
    let first_word = |text: &str| {
        let mut words = text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_');
        words.next().unwrap_or_default().to_owned()
    };
    let mut names = BTreeSet::new();
    for root in ["crate::".into(), "super::".repeat(depth)] {
        for rest in code.split(&root).skip(1) {
            names.insert(first_word(rest));
            let mut nesting = 0;
            for (at, character) in rest.char_indices() {
                nesting += i32::from(character == '{') - i32::from(character == '}');
                match (nesting, character) {
                    (..=0, _) => break,
                    (1, '{' | ',') => _ = names.insert(first_word(&rest[at + 1..])),
                    _ => {}
                }
            }
        }
    }
    names.remove("");
    names
}

#[test]
fn the_page_lists_every_module_once() {
    let mut listed = layers().concat();
    let modules = entries(&Path::new(ROOT).join("src"));
    let names = modules.iter().map(|path| path.file_stem().unwrap().to_str().unwrap());
    let mut names: Vec<_> = names.filter(|name| !["lib", "main"].contains(name)).collect();
    listed.sort();
    names.sort();
    assert_eq!(listed, names);
}

#[test]
fn imports_point_downward() {
    let (layers, source) = (layers(), Path::new(ROOT).join("src"));
    let row = |module: &str| layers.iter().position(|row| row.iter().any(|name| name == module));
    let mut faults = Vec::new();
    for file in files_below(&source).iter().filter(|file| file.extension() == Some("rs".as_ref())) {
        let name = file.strip_prefix(&source).unwrap().with_extension("");
        let path: Vec<_> = name.iter().filter_map(|part| part.to_str()).collect();
        let Some(own_row) = row(path[0]) else { continue };
        let depth = path.iter().filter(|&&part| part != "mod").count();
        for used in imports(&fs::read_to_string(file).unwrap(), depth) {
            if used != path[0] && row(&used).is_some_and(|row| row <= own_row) {
                faults.push(format!("src/{}.rs uses `{used}`", name.display()));
            }
        }
    }
    assert!(faults.is_empty(), "a module may use only those in rows below its own: {faults:#?}");
}

#[test]
fn every_form_of_import_is_seen() {
    let source = "//! [`crate::comment`]
        use crate::plain::Item;
        use crate::{first, nested::{inner, other},
            last as renamed};
        use super::sibling;
        use super::super::climbed::Item;
        fn f() { crate::inline::call(one, two) }";
    let expected = ["climbed", "first", "inline", "last", "nested", "plain"];
    assert_eq!(imports(source, 2), expected.map(String::from).into());
}

#[test]
fn no_folder_is_a_long_list() {
    let mut pending = SOURCE_FOLDERS.map(|name| Path::new(ROOT).join(name)).to_vec();
    let mut long = Vec::new();
    while let Some(folder) = pending.pop() {
        let (folders, files): (Vec<_>, _) = entries(&folder).into_iter().partition(|e| e.is_dir());
        pending
            .extend(folders.into_iter().filter(|f| !EXEMPT.iter().any(|name| f.ends_with(name))));
        if files.len() > MOST_FILES {
            long.push((folder, files.len()));
        }
    }
    assert!(long.is_empty(), "sort these into folders of {MOST_FILES} files or fewer: {long:#?}");
}
