//! The compiler tier, as a user meets it.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule, TargetArch,
};

use crate::support::{ASFVM, BUSYBOX, JIT, Run};
use crate::{interpreted, interpreted_process};

const SUM: [&str; 4] = [BUSYBOX, "sh", "-c", "seq 20000 | awk '{ n += $1 } END { print n }'"];
const TOTAL: &str = "200010000\n";

/// The rights of each mapping that is executable and belongs to no program or library.
fn generated_code(options: &[&str]) -> Vec<String> {
    let mut command = interpreted_process("run");
    command.args(options).args([BUSYBOX, "sh", "-c", "echo ready; cat"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    let maps = fs::read_to_string(format!("/proc/{}/maps", child.id())).unwrap();
    Run::from(child.wait_with_output().unwrap()).exits(0);
    let rows = maps.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let is_own =
        |name: &str| name.starts_with("[v") || fs::metadata(name).is_ok_and(|file| file.is_file());
    rows.filter(|row| row[1].contains('x') && !row.get(5).is_some_and(|name| is_own(name)))
        .map(|row| row[1].into())
        .collect()
}

#[test]
fn generated_code_is_never_writable_and_absent_without_the_compiler() {
    assert_eq!(generated_code(&[]), ["r-xs"]);
    assert_eq!(generated_code(&["--no-jit"]), [""; 0]);
}

/// As SELinux does, it refuses executable memory that no file backs.
fn forbid_executable_memory(command: &mut Command) -> &mut Command {
    let has = |argument, bit: i32| {
        let (width, bit) = (SeccompCmpArgLen::Dword, bit as u64);
        SeccompCondition::new(argument, width, SeccompCmpOp::MaskedEq(bit), bit).unwrap()
    };
    let rule = SeccompRule::new(vec![has(2, libc::PROT_EXEC), has(3, libc::MAP_ANONYMOUS)]);
    let rules = BTreeMap::from([(libc::SYS_mmap, vec![rule.unwrap()])]);
    let refusal = SeccompAction::Errno(libc::EACCES as u32);
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, refusal, TargetArch::x86_64);
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    // SAFETY: the closure only makes system calls.
    unsafe {
        command.pre_exec(move || seccompiler::apply_filter(&program).map_err(std::io::Error::other))
    }
}

#[test]
fn a_host_that_forbids_executable_memory_gets_the_interpreter() {
    let run =
        interpreted("run").args(SUM).run_with(|command| _ = forbid_executable_memory(command));
    assert_eq!(run.exits(0).text(), TOTAL);
    let doctor = |command: &mut Command| Run::from(command.arg("doctor").output().unwrap());
    doctor(&mut Command::new(ASFVM)).prints("available: hot code is compiled");
    doctor(forbid_executable_memory(&mut Command::new(ASFVM)))
        .prints("the host forbids executable memory (Permission denied");
}

#[test]
fn a_perf_map_names_the_guests_code() {
    let mut command = interpreted_process("run");
    let child =
        command.args(SUM).env("ASFVM_PERF_MAP", "1").stdout(Stdio::piped()).spawn().unwrap();
    let path = format!("/tmp/perf-{}.map", child.id());
    Run::from(child.wait_with_output().unwrap()).exits(0);
    let map = fs::read_to_string(&path).unwrap();
    fs::remove_file(path).unwrap();
    let rips: Vec<u64> = (map.lines())
        .map(|line| {
            let fields = line.replace("guest_", "");
            let numbers = fields.split(' ').map(|field| u64::from_str_radix(field, 16).unwrap());
            let [_address, _len, rip] = Vec::from_iter(numbers).try_into().unwrap();
            rip
        })
        .collect();
    let in_busybox = rips.iter().filter(|rip| (0x40_0000..0x60_0000).contains(*rip)).count();
    let in_kernel = rips.iter().filter(|&&rip| rip >= 0xFFFF_FFFF_8000_0000).count();
    assert!(in_busybox > 10 && in_kernel > 10, "{in_busybox} and {in_kernel} blocks");
}

#[test]
fn the_variable_takes_one_value() {
    let run = |value| interpreted("run").args(SUM).run_with(|command| _ = command.env(JIT, value));
    assert_eq!(run("eager").exits(0).text(), TOTAL);
    run("always").exits(125).complains("ASFVM_JIT must be `eager`");
}
