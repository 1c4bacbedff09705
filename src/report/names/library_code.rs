//! Tells the user's code from the SDK's, the kernel's and the language's, which begin regions and
//! make accesses for it.

use super::location::Location;

/// Beginnings of names.
const FUNCTIONS: &str = "_ITM_ __asf_ asf_tm_ asf:: std:: core:: alloc:: __gnu_cxx::";
/// The rest of the C header's, beside those that end in an underscore. The user's may begin alike.
const C_FUNCTIONS: &str = "asf_abort asf_call_body asf_dcas asf_mcas asf_prefetch asf_prefetchw \
    asf_region asf_spin_lock asf_spin_unlock asf_spin_watch";
/// Ends of paths, since the SDK may have been copied anywhere.
const FILES: &str = "/asf.h /asf.inc /asf_tm.h /x86/lib/asf.c \
    /tm/allocation.c /tm/barriers.c /tm/clones.c /tm/logs.c /tm/runtime.h /tm/transaction.c \
    /rust/src/backoff.rs /rust/src/instructions.rs /rust/src/lock.rs /rust/src/region.rs \
    /rust/src/swap.rs";
/// Parts of paths.
const FOLDERS: &str =
    "/usr/include/ /usr/lib/gcc/ /usr/lib/llvm /include/asm /include/linux/ /rustc/ /rust/deps/";
/// Beginnings of file names.
const LIBRARIES: &str = "libc.so libstdc++.so libgcc_s.so libpthread.so ld-linux";

pub fn is_library_code(Location { function, file, module, .. }: &Location) -> bool {
    let function = function.as_deref().unwrap_or_default().trim_start_matches('<');
    let plain = function.split(['.', '<']).next().unwrap_or_default();
    let file = file.as_deref().unwrap_or_default();
    let library = module.as_deref().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
    FUNCTIONS.split(' ').any(|start| function.starts_with(start))
        || C_FUNCTIONS.split(' ').any(|name| plain == name)
        || plain.starts_with("asf_") && plain.ends_with('_')
        || FILES.split(' ').any(|end| file.ends_with(end))
        || FOLDERS.split(' ').any(|part| file.contains(part))
        || LIBRARIES.split(' ').any(|start| library.starts_with(start))
}
