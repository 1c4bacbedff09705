//! Where Linux has loaded its modules.
//!
//! A module's build ID in the guest's memory tells its file. The bytes of a page tell which part of
//! it that is, and the addresses that Linux has filled in there, where its data went.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use super::binaries::Mapping;
use crate::symbols::{Binary, Elf, ModuleCode};

#[derive(Default)]
pub struct KernelModules {
    /// By the number of the module's file.
    all: BTreeMap<usize, Loaded>,
    /// The modules of the kernel's build tree, by build ID.
    built: Option<HashMap<Vec<u8>, PathBuf>>,
}

struct Loaded {
    code: Option<ModuleCode>,
    /// The size and the bias of each section of data that is known, by its address in the file.
    data: BTreeMap<u64, (u64, u64)>,
}

impl KernelModules {
    /// The modules with these IDs that were built with the vmlinux at `kernel`. Each is given once.
    pub fn built_with(&mut self, kernel: &Path, ids: &[(u64, Vec<u8>)]) -> Vec<Binary> {
        let built = self.built.get_or_insert_with(|| {
            let list =
                fs::read_to_string(kernel.with_file_name("modules.order")).unwrap_or_default();
            let paths = list.lines().map(|line| kernel.with_file_name(line).with_extension("ko"));
            paths.filter_map(|path| Some((Elf::open(&path).ok()?.build_id, path))).collect()
        });
        ids.iter().filter_map(|(_, id)| Binary::open(&built.remove(id)?).ok()).collect()
    }

    /// `binary` is a module that the guest has loaded.
    pub fn add(&mut self, module: usize, binary: &Binary) {
        let load = || Loaded { code: ModuleCode::read(binary.bytes), data: BTreeMap::new() };
        self.all.entry(module).or_insert_with(load);
    }

    /// The module of the page at `address`.
    pub fn of_page(&mut self, address: u64, bytes: &[u8]) -> Option<Mapping> {
        // Of two copies, that which the user has offered comes first, and so wins.
        let matches = self.all.iter_mut().rev().filter_map(|(&module, loaded)| {
            let (page, likeness) = loaded.code.as_ref()?.find(bytes)?;
            Some((likeness, module, page, loaded))
        });
        let (_, module, page, loaded) = matches.max_by_key(|(likeness, ..)| *likeness)?;
        let bias = address.wrapping_sub(page);

        // Linux may have patched an instruction away, so the commonest answer counts.
        let mut votes = BTreeMap::<_, usize>::new();
        for (section, bias) in loaded.code.as_ref()?.data_biases(bytes, page, bias) {
            *votes.entry((section.address, (section.size, bias))).or_default() += 1;
        }
        let rising: BTreeSet<_> =
            votes.into_iter().map(|(answer, votes)| (votes, answer)).collect();
        loaded.data.extend(rising.into_iter().map(|(_, answer)| answer));
        Some(Mapping { module, bias })
    }

    /// The section of `module` that holds the data at `address`.
    pub fn data(&self, module: usize, address: u64) -> Option<Mapping> {
        self.all.get(&module)?.data.iter().find_map(|(&start, &(size, bias))| {
            (address.wrapping_sub(bias).wrapping_sub(start) < size)
                .then_some(Mapping { module, bias })
        })
    }
}
