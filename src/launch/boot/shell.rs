//! The busybox system that `asfvm boot` gives a Linux kernel with no initrd.

use std::path::Path;

use crate::host::terminal;
use crate::launch::Error;
use crate::linux::initramfs::Initramfs;
use crate::linux::lookup;

/// Selects busybox's init, which handles `reboot` and `poweroff`.
pub const KERNEL_OPTIONS: &str = "rdinit=/sbin/init";

const SCRIPT: &str = include_str!("../../../firmware/linux/shell.sh");
/// /dev/console cannot be a controlling terminal, which job control needs; ttyS0 can.
const INITTAB: &str = "::sysinit:/bin/busybox mount -t devtmpfs dev /dev\n\
                       ttyS0::once:/bin/busybox sh /etc/shell.sh";

/// The system's files. Those of a `seeded` run must not depend on the terminal.
pub fn initramfs(seeded: bool) -> Result<Initramfs, Error> {
    let mut files = Initramfs::new();
    files.add_host_file(Path::new("/bin/busybox"), &lookup::busybox()?)?;
    files.add_symlink("/sbin/init", "/bin/busybox");
    files.add_program("/etc/shell.sh", SCRIPT.as_bytes());
    let (rows, columns) = terminal::size().filter(|_| !seeded).unwrap_or_default();
    files.add_program("/etc/inittab", format!("{INITTAB} {rows} {columns}\n").into_bytes());
    Ok(files)
}

/// Adds modules that the system loads, in this order, as it starts.
pub fn add_drivers(files: &mut Initramfs, modules: Vec<Vec<u8>>) {
    for (number, module) in modules.into_iter().enumerate() {
        files.add_program(&format!("/drivers/{number:03}"), module);
    }
}
