//! Regions, aborts, registers and watchpoints in a bare-metal kernel.

use crate::session::{LOAD_DISASSEMBLER, Server};

/// Another vCPU reads the line that the region writes, and the timer ticks every 20 µs.
fn hostile_region(
    bits: usize,
    options: &[&str],
    commands: &[&str],
) -> (Server, crate::session::Transcript) {
    let mut server = Server::boot(bits, "hostile", options);
    let enter = ["break transfer", "continue", "delete", "set var inside = 1"];
    let transcript = server.gdb(&[&enter, commands].concat());
    (server, transcript)
}

#[test]
fn next_goes_through_a_region_that_everything_would_abort() {
    for (bits, options) in [(64, &[][..]), (32, &[]), (64, &["--seed", "1"])] {
        let commands = [
            "next",
            "next",
            "print/x from",
            "backtrace",
            "monitor asf",
            "info threads",
            "next",
            "next",
            "continue",
        ];
        let (server, transcript) = hostile_region(bits, options, &commands);
        transcript.lacks("aborted at").shows(&[
            "dawdle();",
            "{balance = 0x110e}",
            "in asf_region",
            "in main",
            "Thread 1: vCPU 0, ring 0, in a region\n  nesting 1\n  checkpoint: rIP 0x",
            "protected lines: 2",
            "shared, so no backup\n    now    +0  0300000000000000 ",
            "modified\n    backup +0  1111000000000000 ",
            "now    +0  0e11000000000000 ",
            "Thread 2: vCPU 1",
            "no region is open",
            "(vCPU 0, ring 0, in a region)",
            "asf_store(&to.balance",
            "asf_release(&fee.balance)",
            "exited normally",
        ]);
        server.end().exits(0).prints("status 0, from 110e, to 2225");
    }
}

#[test]
fn without_the_shelter_the_same_region_aborts() {
    let (server, transcript) = hostile_region(64, &[], &["monitor shelter off", "continue"]);
    transcript.shows(&["The shelter is off", "exited normally"]);
    server.end().exits(0).prints(", from 1111, to 2222");
}

#[test]
fn stepi_and_breakpoints_work_on_the_asf_opcodes() {
    let mut server = Server::boot(64, "hostile", &[]);
    let step_to = |name| {
        format!(
            "python while '{name}' not in gdb.execute('x/i $pc', to_string=True): gdb.execute('stepi', to_string=True)"
        )
    };
    server
        .gdb(&[
            "set trace-commands off",
            LOAD_DISASSEMBLER,
            "tbreak asf_region",
            "continue",
            "set var inside = 1",
            &step_to("speculate"),
            "info threads",
            "set $speculate = $pc",
            "stepi",
            "print {(int) ($pc - $speculate), $asf_nesting, $asf_checkpoint_ip == $pc, $asf_checkpoint_sp == $sp}",
            "x/4i $pc",
            "break *($pc + 4)",
            "x/xb $pc + 4",
            "tbreak asf_release",
            "continue",
            &step_to("release "),
            "x/i $pc",
            "continue",
            "info threads",
            "stepi",
            "print $asf_nesting",
            "continue",
        ])
        .shows(&[
            "(vCPU 0, ring 0, at SPECULATE)",
            "= {5, 1, 1, 1}",
            "jne",
            "call",
            "commit",
            "add",
            "0x8f",
            "release (%rax)",
            "(vCPU 0, ring 0, in a region, at COMMIT)",
            "$2 = 0",
        ]);
    server.end().exits(0).prints("status 0, from 110e, to 2225");
}

#[test]
fn a_breakpoint_works_behind_a_lock_prefix_that_was_written_as_data() {
    let mut server = Server::boot(64, "byte", &[]);
    server
        .gdb(&[
            "break load_by_hand",
            "continue",
            "x/xb $pc - 1",
            "set $rdx = 1",
            "stepi",
            "monitor asf",
            "continue",
        ])
        .shows(&[
            "hit Breakpoint 1, load_by_hand",
            "0xf0",
            "protected lines: 1",
            "exited normally",
        ]);
    server.end().exits(0);
}

#[test]
fn gdb_stops_on_the_aborts_that_were_asked_for() {
    let mut server = Server::boot(64, "aborts", &[]);
    server
        .gdb(&[
            "monitor stop-on-abort luck",
            "monitor stop-on-abort abort, contention",
            "continue",
            "print/x $rax",
            "info symbol $asf_abort_ip",
            "continue",
            "print/x $rax",
            "info symbol $asf_exception_ip",
            "print/x $cr2",
            "monitor stop-on-abort off",
            "continue",
        ])
        .lacks(": far")
        .shows(&[
            "`luck` is not a cause",
            "These aborts stop the guest: contention, abort.",
            ": abort, with code 0x77.",
            "Thread 1 stopped.",
            "in asf_region",
            "= 0x770112",
            "asf_abort + ",
            ": contention.\n  The winner is vCPU 1 at 0x",
            "which wrote bytes 0-3 of line 0x",
            "The region had read bytes 0-3.",
            "Thread 1 stopped.",
            "= 0x10",
            "fault + ",
            "= 0x40000000",
            "exited normally",
        ]);
    server.end().exits(0);
}

#[test]
fn a_conflict_can_be_staged_with_the_scheduler_locked() {
    let (server, transcript) = hostile_region(
        64,
        &[],
        &[
            "next 2",
            "set scheduler-locking on",
            "thread 2",
            "rwatch from.balance",
            "continue",
            "delete",
            "maintenance flush register-cache",
            "thread 1",
            "print/x $rax",
            "set scheduler-locking off",
            "continue",
        ],
    );
    transcript.shows(&[
        "vCPU 0 aborted at",
        "The winner is vCPU 1",
        "which read bytes 0-3",
        "The region had written bytes 0-3",
        "Thread 2 hit Hardware read watchpoint",
        "Value = 4369",
        "= 0x10",
    ]);
    server.end().exits(0).prints("status 10, from 1111, to 2222");
}

#[test]
fn watchpoints_fire_inside_a_region_and_leave_it_open() {
    let mut server = Server::boot(64, "", &[]);
    server
        .gdb(&[
            "rwatch fee.balance",
            "watch from.balance",
            "awatch to.balance",
            "continue",
            "continue",
            "continue",
            "continue",
            "print $asf_nesting",
            "delete",
            "continue",
        ])
        .lacks("aborted at")
        .shows(&[
            "read watchpoint 1: fee.balance\n\nValue = 3",
            "Old value = 4369\nNew value = 4366",
            "Value = 8738",
            "Old value = 8738\nNew value = 8741",
            "$1 = 1",
        ]);
    server.end().exits(0).prints("status 0, from 110e, to 2225");
}

#[test]
fn an_endless_region_still_ends_with_an_interrupt() {
    let mut server = Server::boot(64, "endless", &[]);
    let transcript = server.gdb(&["tbreak spin", "continue", "continue"]);
    transcript.shows(&["is still open after", ": far", "exited normally"]);
    server.end().exits(0).prints("spun until 13");
}

#[test]
fn next_gets_past_loops_that_wait_for_a_vcpu_and_for_an_interrupt() {
    let mut server = Server::boot(64, "waiting", &[]);
    let transcript = server.gdb(&[
        "tbreak wait_for_others",
        "continue",
        "next",
        "next",
        "next",
        "next",
        "detach",
    ]);
    transcript.lacks("tick (").shows(&["while (!looks)", "while (!ticks)", "done = 1;"]);
    server.end().exits(5);
}

#[test]
fn registers_and_memory_can_be_read_and_written() {
    let mut server = Server::boot(64, "", &[]);
    server
        .gdb(&[
            "tbreak main",
            "continue",
            "print/x {(int) ($cr0 >> 31), (int) $efer >> 10 & 1, $cs & 3, $mxcsr, $fctrl, $ftag}",
            "set $ymm3.v4_int64 = {1, 2, 3, 4}",
            "set $st1 = 2.5",
            "set $fs_base = 0x1234",
            "set $asf_cfg = 1",
            "set $r12 = -7",
            "set $mxcsr = -1",
            "set $cr0 = 0",
            "stepi",
            "print $ymm3.v4_int64",
            "print $st1",
            "print/x {(long) $fs_base, $asf_cfg, $r12}",
            "x/x 0x8000000000",
            "x/x 0xfee00020",
            "set var fee.balance = 0x10",
            "print scene(boot.command_line)",
            "continue",
        ])
        .shows(&[
            "= {0x1, 0x1, 0x0, 0x1f80, 0x37f, 0xffff}",
            "Could not write register \"mxcsr\"",
            "Could not write register \"cr0\"",
            "= {1, 2, 3, 4}",
            "= 2.5",
            "= {0x1234, 0x1, 0xfffffffffffffff9}",
            "Cannot access memory at address 0x8000000000",
            "Cannot access memory at address 0xfee00020",
            "= true",
        ]);
    server.end().exits(0).prints("from 1101, to 2232");
}

#[test]
fn a_triple_fault_stops_before_it_ends_the_guest() {
    let mut server = Server::boot(64, "crash", &[]);
    let transcript = server.gdb(&["continue", "continue"]);
    transcript.shows(&["Triple fault on vCPU 0", "\"ud2\"", "exited with code 0175"]);
    server.end().exits(125).complains("triple fault");

    let mut server = Server::boot(64, "crash", &[]);
    server.gdb(&["detach"]);
    server.end().exits(125).complains("triple fault");
}
