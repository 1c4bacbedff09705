//! Finds a program's shared libraries by the rules of ld.so(8), without running anything.

use std::collections::{HashSet, VecDeque};
use std::ffi::{CStr, OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{env, fs};

use super::elf::Elf;

const GLIBC_CACHE: &str = "/etc/ld.so.cache";
const DEFAULT_PATH: &str = "/lib/x86_64-linux-gnu:/usr/lib/x86_64-linux-gnu:/lib64:/usr/lib64:\
                            /lib/i386-linux-gnu:/usr/lib/i386-linux-gnu:/lib32:/usr/lib32:\
                            /lib:/usr/local/lib:/usr/lib";
/// glibc loads this by name, for `pthread_exit` and `pthread_cancel`.
const UNWINDER: &str = "libgcc_s.so.1";

/// A library that is nowhere to be found, and the file that needs it.
pub struct Missing {
    pub name: OsString,
    pub needed_by: PathBuf,
}

/// A file whose libraries are yet to be found.
struct Object {
    path: PathBuf,
    elf: Elf,
    /// The DT_RPATH directories of this object and of those that loaded it.
    rpath: Vec<PathBuf>,
    runpath: Vec<PathBuf>,
}

impl Object {
    /// `path` is the one whose directory is `$ORIGIN`.
    fn new(path: PathBuf, elf: Elf, inherited: &[PathBuf]) -> Self {
        let expand = |list: Option<&OsString>| directories(list.map(|list| &**list), &path);
        let mut rpath = expand(elf.rpath.as_ref().filter(|_| elf.runpath.is_none()));
        rpath.extend_from_slice(inherited);
        Self { runpath: expand(elf.runpath.as_ref()), rpath, path, elf }
    }
}

struct Search {
    library_path: Vec<PathBuf>,
    cache: Vec<u8>,
    default_path: Vec<PathBuf>,
}

impl Search {
    /// The file that `name` means to `object`, first, and any others that the loader may prefer.
    fn find(&self, name: &OsStr, object: &Object) -> Vec<(PathBuf, Elf)> {
        let load = |path: PathBuf| {
            let elf = Elf::read(&path).filter(|elf| elf.is_64_bit == object.elf.is_64_bit)?;
            Some((path, elf))
        };
        if name.as_bytes().contains(&b'/') {
            return load(expand_origin(name.as_bytes(), &object.path)).into_iter().collect();
        }
        let search = |lists: &[&[PathBuf]]| {
            let found = lists.concat().iter().find_map(|directory| load(directory.join(name)));
            found.map(|found| vec![found])
        };
        let rpath: &[_] = if object.elf.runpath.is_none() { &object.rpath } else { &[] };
        search(&[rpath, &self.library_path, &object.runpath])
            .or_else(|| {
                // The cache may list builds for several levels of CPU; the guest's picks one.
                let builds: Vec<_> = cached_paths(&self.cache, name).filter_map(load).collect();
                (!builds.is_empty()).then_some(builds)
            })
            .or_else(|| search(&[&self.default_path]))
            .unwrap_or_default()
    }
}

/// The files, besides itself, that the dynamic `program` at `path` needs to start.
pub fn resolve(path: &Path, program: Elf, loader: &Path) -> Result<Vec<PathBuf>, Missing> {
    let missing = |name: &OsStr, by: &Path| Missing { name: name.into(), needed_by: by.into() };
    let loader_elf = Elf::read(loader).ok_or_else(|| missing(loader.as_os_str(), path))?;
    let path = path.canonicalize().unwrap_or_else(|_| path.into());

    let mut files = vec![loader.to_owned()];
    let mut search = Search {
        library_path: directories(env::var_os("LD_LIBRARY_PATH").as_deref(), &path),
        cache: Vec::new(),
        default_path: directories(Some(DEFAULT_PATH.as_ref()), &path),
    };
    let mut loaded: HashSet<OsString> = loader_elf.soname.into_iter().collect();
    let loader_name = loader.file_stem().unwrap_or_default().to_string_lossy();
    if let Some(machine) = loader_name.strip_prefix("ld-musl-") {
        // musl's loader is its C library too, and has a list of directories instead of a cache.
        let machine = machine.trim_end_matches(".so");
        loaded.extend(["libc.so".into(), format!("libc.musl-{machine}.so.1").into()]);
        let list = format!("/etc/ld-musl-{machine}.path");
        if let Ok(text) = fs::read_to_string(&list) {
            search.default_path = text.split([':', '\n']).map(PathBuf::from).collect();
            files.push(list.into());
        }
    } else if let Ok(cache) = fs::read(GLIBC_CACHE) {
        search.cache = cache;
        files.push(GLIBC_CACHE.into());
    }

    let preload = env::var_os("LD_PRELOAD").unwrap_or_default();
    let preload = preload.as_bytes().split(|byte| b": ".contains(byte)).map(OsStr::from_bytes);
    let mut optional: Vec<&OsStr> = preload.chain([UNWINDER.as_ref()]).collect();
    let mut pending = VecDeque::from([Object::new(path, program, &[])]);
    while let Some(object) = pending.pop_front() {
        let needed = object.elf.needed.iter().map(|name| (&**name, true));
        for (name, required) in optional.drain(..).map(|name| (name, false)).chain(needed) {
            if loaded.contains(name) {
                continue;
            }
            let found = search.find(name, &object);
            if found.is_empty() && required {
                return Err(missing(name, &object.path));
            }
            for (path, elf) in found {
                loaded.extend(elf.soname.iter().cloned().chain([name.into()]));
                files.push(path.clone());
                pending.push_back(Object::new(path, elf, &object.rpath));
            }
        }
    }
    Ok(files)
}

/// Splits a search path that belongs to the file `owner`.
fn directories(list: Option<&OsStr>, owner: &Path) -> Vec<PathBuf> {
    let Some(list) = list.filter(|list| !list.is_empty()) else { return Vec::new() };
    list.as_bytes().split(|&byte| byte == b':').map(|entry| expand_origin(entry, owner)).collect()
}

fn expand_origin(entry: &[u8], owner: &Path) -> PathBuf {
    let Some(rest) = entry.strip_prefix(b"$ORIGIN").or_else(|| entry.strip_prefix(b"${ORIGIN}"))
    else {
        return OsStr::from_bytes(entry).into();
    };
    let origin = owner.parent().filter(|parent| *parent != Path::new("")).unwrap_or(".".as_ref());
    OsString::from_vec([origin.as_os_str().as_bytes(), rest].concat()).into()
}

/// The paths that ld.so.cache gives for `name`.
///
/// Its table has a 48-byte header, with the number of entries at byte 20. An entry has 24 bytes,
/// with the offsets of its name and its path, from the start of the header, at bytes 4 and 8.
/// Before glibc 2.32 a table in an older format comes first.
fn cached_paths<'a>(cache: &'a [u8], name: &'a OsStr) -> impl Iterator<Item = PathBuf> + 'a {
    const MAGIC: &[u8] = b"glibc-ld.so.cache1.1";
    let start = cache.windows(MAGIC.len()).position(|window| window == MAGIC);
    let table = start.map_or(&[][..], |start| &cache[start..]);
    let word = |at: usize| Some(u32::from_le_bytes(*table.get(at..)?.first_chunk()?) as usize);
    let string = move |at: usize| {
        Some(OsStr::from_bytes(
            CStr::from_bytes_until_nul(table.get(word(at)?..)?).ok()?.to_bytes(),
        ))
    };
    (48..table.len())
        .step_by(24)
        .take(word(20).unwrap_or(0))
        .filter(move |entry| string(entry + 4) == Some(name))
        .filter_map(move |entry| string(entry + 8).map(PathBuf::from))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn agrees_with_the_hosts_loader() {
        let canonical = |path: &Path| path.canonicalize().unwrap();
        for program in ["/bin/ls", "/usr/bin/apt-get"].map(Path::new) {
            let elf = Elf::read(program).unwrap();
            let loader = elf.interpreter.clone().unwrap();
            let found = resolve(program, elf, &loader).ok().unwrap();
            let mut found: HashSet<_> = found.iter().map(|path| canonical(path)).collect();

            let listing = Command::new(&loader).arg("--list").arg(program).output().unwrap().stdout;
            let listing = String::from_utf8(listing).unwrap();
            for path in listing.split_whitespace().filter(|word| word.starts_with('/')) {
                found.remove(&canonical(path.as_ref())).then_some(()).expect(path);
            }
            found.retain(|path| !path.ends_with(UNWINDER));
            assert_eq!(found, HashSet::from([GLIBC_CACHE.into()]));
        }
    }

    #[test]
    fn a_truncated_cache_gives_fewer_answers() {
        let cache = fs::read(GLIBC_CACHE).unwrap();
        let count = |length| cached_paths(&cache[..length], "libc.so.6".as_ref()).count();
        assert!(count(cache.len()) > 0);
        assert!((0..200).all(|length| count(length) == 0));
    }
}
