//! The claims in `docs/internals/conformance.md`, as `topic/claim` or `topic/{one, another}`.

use std::collections::BTreeSet;

const PAGE: &str = include_str!("../../docs/internals/conformance.md");

/// Each topic and claim in the last column of the page's tables.
fn names() -> impl Iterator<Item = (&'static str, &'static str)> {
    let last_cells = PAGE.lines().filter_map(|line| line.strip_suffix('|')?.rsplit('|').next());
    let code = last_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    code.filter_map(|code| code.split_once('/')).flat_map(|(topic, claims)| {
        claims.trim_matches(['{', '}']).split(", ").map(move |claim| (topic, claim))
    })
}

pub fn topics() -> BTreeSet<String> {
    names().map(|(topic, _)| topic.into()).collect()
}

pub fn claims(topic: &str) -> BTreeSet<String> {
    names().filter(|name| name.0 == topic).map(|(_, claim)| claim.into()).collect()
}
