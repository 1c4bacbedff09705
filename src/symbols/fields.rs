//! Which member of a static variable lies at an offset, from DWARF's types.

use std::collections::HashMap;

use addr2line::gimli::{
    self, AttributeValue, DebuggingInformationEntry, Operation, UnitHeader, UnitOffset, UnitRef,
};

use super::dwarf::Slice;

type Sections = gimli::Dwarf<Slice>;
type Unit<'a> = UnitRef<'a, Slice>;
type Entry = DebuggingInformationEntry<Slice>;

/// Types in a damaged file may contain themselves.
const DEEPEST: usize = 32;

/// The entries of the variables that have fixed addresses.
pub struct Variables {
    units: Vec<gimli::Unit<Slice>>,
    by_address: HashMap<u64, (usize, UnitOffset)>,
}

impl Variables {
    pub fn index(sections: &Sections) -> Self {
        let mut headers = sections.units();
        let headers = std::iter::from_fn(|| headers.next().ok()?);
        let parse = |header: UnitHeader<Slice>| sections.unit(header).ok();
        let (units, mut by_address): (Vec<_>, _) =
            (headers.filter_map(parse).collect(), HashMap::new());
        for (index, unit) in units.iter().enumerate() {
            let mut entries = unit.entries();
            while let Ok(Some(entry)) = entries.next_dfs() {
                if let Some(address) = fixed_address(unit.unit_ref(sections), entry) {
                    by_address.insert(address, (index, entry.offset()));
                }
            }
        }
        Self { units, by_address }
    }

    /// What follows the variable's name in an expression for the byte, such as `[2].hits`.
    pub fn member(&self, sections: &Sections, variable: u64, mut offset: u64) -> Option<String> {
        let &(index, entry) = self.by_address.get(&variable)?;
        let unit = self.units[index].unit_ref(sections);
        let (mut kind, mut path) = (type_of(unit, &unit.entry(entry).ok()?)?, String::new());
        for _ in 0..DEEPEST {
            let inner = match kind.tag() {
                gimli::DW_TAG_array_type => element(unit, &kind, &mut offset, &mut path),
                gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type => {
                    field(unit, &kind, &mut offset, &mut path)
                }
                _ => None,
            };
            let Some(inner) = inner else { break };
            kind = inner;
        }
        Some(path)
    }
}

fn fixed_address(unit: Unit, entry: &Entry) -> Option<u64> {
    let location =
        (entry.tag() == gimli::DW_TAG_variable).then(|| entry.attr(gimli::DW_AT_location))??;
    let mut operations = location.exprloc_value()?.operations(unit.encoding());
    match (operations.next().ok()??, operations.next().ok()?) {
        (Operation::Address { address }, None) => Some(address),
        (Operation::AddressIndex { index }, None) => unit.address(index).ok(),
        _ => None,
    }
}

fn number(entry: &Entry, name: gimli::DwAt) -> Option<u64> {
    entry.attr(name)?.udata_value()
}

fn follow(unit: Unit, entry: &Entry, name: gimli::DwAt) -> Option<Entry> {
    let AttributeValue::UnitRef(offset) = entry.attr_value(name)? else { return None };
    unit.entry(offset).ok()
}

/// Looks through declarations, aliases and qualifiers.
fn type_of(unit: Unit, entry: &Entry) -> Option<Entry> {
    let links = [gimli::DW_AT_type, gimli::DW_AT_specification, gimli::DW_AT_abstract_origin];
    let next = |entry: &Entry| links.iter().find_map(|&link| follow(unit, entry, link));
    std::iter::successors(next(entry), next).take(DEEPEST).find(|entry| {
        entry.tag() == gimli::DW_TAG_array_type
            || entry.tag() == gimli::DW_TAG_pointer_type
            || entry.has_attr(gimli::DW_AT_byte_size)
    })
}

fn children(unit: Unit, parent: &Entry) -> Vec<Entry> {
    let mut all = Vec::new();
    if let Ok(mut tree) = unit.entries_tree(Some(parent.offset()))
        && let Ok(root) = tree.root()
    {
        let mut children = root.children();
        while let Ok(Some(child)) = children.next() {
            all.push(child.entry().clone());
        }
    }
    all
}

/// The number of elements in each of an array's dimensions.
fn dimensions(unit: Unit, array: &Entry) -> Vec<Option<u64>> {
    let count = |range: &Entry| {
        number(range, gimli::DW_AT_count)
            .or_else(|| number(range, gimli::DW_AT_upper_bound)?.checked_add(1))
    };
    children(unit, array).iter().map(count).collect()
}

fn size_of(unit: Unit, kind: &Entry) -> Option<u64> {
    let (mut kind, mut count) = (kind.clone(), 1u64);
    for _ in 0..DEEPEST {
        if kind.tag() != gimli::DW_TAG_array_type {
            // A pointer need not state its size.
            let size = number(&kind, gimli::DW_AT_byte_size);
            return count.checked_mul(size.unwrap_or(unit.encoding().address_size.into()));
        }
        count =
            dimensions(unit, &kind).into_iter().try_fold(count, |all, n| all.checked_mul(n?))?;
        kind = type_of(unit, &kind)?;
    }
    None
}

fn element(unit: Unit, array: &Entry, offset: &mut u64, path: &mut String) -> Option<Entry> {
    let (inner, dimensions) = (type_of(unit, array)?, dimensions(unit, array));
    let size = size_of(unit, &inner)?;
    for level in 1..=dimensions.len().min(DEEPEST) {
        let stride = dimensions[level..].iter().try_fold(size, |all, &n| all.checked_mul(n?))?;
        *path += &format!("[{}]", offset.checked_div(stride)?);
        *offset %= stride;
    }
    Some(inner)
}

fn field(unit: Unit, record: &Entry, offset: &mut u64, path: &mut String) -> Option<Entry> {
    let (member, start, inner) = children(unit, record).into_iter().find_map(|member| {
        let (start, inner) =
            (number(&member, gimli::DW_AT_data_member_location)?, type_of(unit, &member)?);
        let holds = offset.checked_sub(start)? < size_of(unit, &inner)?;
        holds.then_some((member, start, inner))
    })?;
    *offset -= start;
    // The only member of a wrapper, such as an atomic or a cell, is of no interest.
    let is_whole = size_of(unit, &inner) == size_of(unit, record);
    if let Some(name) = member.attr_value(gimli::DW_AT_name).filter(|_| !is_whole) {
        let name = unit.attr_string(name).ok()?.to_string_lossy();
        // Rust calls a tuple's fields `__0` and so on.
        let position = name.strip_prefix("__").filter(|digits| digits.parse::<u32>().is_ok());
        *path += &format!(".{}", position.unwrap_or(&name));
    }
    Some(inner)
}
