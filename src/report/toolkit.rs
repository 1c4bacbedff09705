//! Tells the user's code from the SDK's and the language's, which begin regions and make accesses
//! for it.

use super::location::Location;

const FUNCTIONS: [&str; 7] =
    ["_ITM_", "asf_tm_", "asf::", "std::", "core::", "alloc::", "__gnu_cxx::"];
/// The SDK may have been copied anywhere, so these are the ends of paths.
const FILES: [&str; 9] = [
    "/asf.h",
    "/asf.inc",
    "/asf_tm.h",
    "/tm/allocation.c",
    "/tm/barriers.c",
    "/tm/clones.c",
    "/tm/logs.c",
    "/tm/runtime.h",
    "/tm/transaction.c",
];
const FOLDERS: [&str; 5] =
    ["/usr/include/", "/usr/lib/gcc/", "/usr/lib/llvm", "/rustc/", "/rust/deps/"];
const LIBRARIES: [&str; 5] =
    ["libc.so", "libstdc++.so", "libgcc_s.so", "libpthread.so", "ld-linux"];

pub fn is_toolkit(Location { function, file, module, .. }: &Location) -> bool {
    let function = function.as_deref().unwrap_or_default().trim_start_matches('<');
    let library = module.as_deref().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
    let is_toolkit_file = |file: &str| {
        FILES.iter().any(|end| file.ends_with(end))
            || FOLDERS.iter().any(|start| file.starts_with(start))
    };
    // The user's functions may have the SDK's prefix too, so that counts only without a file.
    file.as_deref().map_or(function.starts_with("asf_"), is_toolkit_file)
        || FUNCTIONS.iter().any(|start| function.starts_with(start))
        || LIBRARIES.iter().any(|start| library.starts_with(start))
}
