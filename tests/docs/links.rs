//! Links and images. The tests use no network, so a link to the web is only checked to be one.

use std::path::{Component, Path, PathBuf};

use crate::page::{Fault, Item, Page};
use crate::tree;

pub fn broken(page: &Page) -> Vec<Fault> {
    page.faults(|item| match item {
        Item::Link(link) if !link.starts_with("https://") => {
            follow(page, link).map_err(|fault| format!("{link}: {fault}"))
        }
        _ => Ok(()),
    })
}

pub fn leads_to(page: &Page, file: &Path) -> bool {
    let leads = |link| target(page, link).is_some_and(|target| target == file);
    page.items.iter().any(|(_, item)| matches!(item, Item::Link(link) if leads(link)))
}

fn follow(page: &Page, link: &str) -> Result<(), &'static str> {
    let file = target(page, link).filter(|file| *file == page.path || tree::has(file));
    let file = file.ok_or("no such file")?;
    let Some((_, anchor)) = link.split_once('#') else { return Ok(()) };
    let has_anchor = |page: &Page| page.anchors.iter().any(|known| known == anchor);
    let found = if file == page.path {
        has_anchor(page)
    } else {
        has_anchor(&Page::parse(file.clone(), &tree::read(&file)))
    };
    found.then_some(()).ok_or("no such heading")
}

/// The path that a link names, unless it leaves the tree.
fn target(page: &Page, link: &str) -> Option<PathBuf> {
    let relative = link.split('#').next()?;
    if relative.is_empty() {
        return Some(page.path.clone());
    }
    let mut path = page.path.parent()?.to_path_buf();
    for component in Path::new(relative).components() {
        match component {
            Component::ParentDir => path.pop().then_some(())?,
            Component::CurDir => {}
            name => path.push(name),
        }
    }
    Some(path)
}
