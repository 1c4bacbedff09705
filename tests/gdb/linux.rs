//! A program under `run`, and Linux itself.

use std::fs;
use std::path::Path;

use crate::session::{BUILD, Server};
use crate::support::{BUSYBOX, Linux, gcc, succeed};

/// Runs `guests/program.c`.
fn program(name: &str, flags: &[&str], argument: &str) -> Server {
    fs::create_dir_all(BUILD).unwrap();
    let path = Path::new(BUILD).join(name);
    succeed(gcc(&path).args(["-O0", "-g", "-pthread", "tests/gdb/guests/program.c"]).args(flags));
    Server::start("run", &Linux::get("default").image, &[path.to_str().unwrap(), argument], &path)
}

#[test]
fn a_position_independent_program_is_debugged_from_main_through_a_region() {
    for (name, width) in [("pie", "-m64"), ("pie32", "-m32")] {
        let mut server = program(name, &["-fPIE", "-pie", width], "");
        server
            .gdb(&[
                "break main",
                "continue",
                "print untouched[1 << 19] + fresh[1 << 19]",
                "set var fresh[1 << 19] = 1",
                "break visit",
                "continue",
                "shell sleep 2",
                "tbreak wander",
                "continue",
                "next",
                "next",
                "next",
                "next",
                "next",
                "tbreak pipe",
                "continue",
                "watch received",
                "continue",
                "delete",
                "tbreak deposit",
                "continue",
                "set var inside = 1",
                "next 2",
                "monitor asf",
                "continue",
            ])
            .lacks("visitor=1")
            .lacks("aborted at")
            .shows(&[
                "hit Breakpoint 1, main (argc=2",
                "$1 = 42",
                "Cannot access memory",
                "hit Breakpoint 2, visit (visitor=2)",
                "move_to(1);",
                "fresh[1 << 19] = 1;",
                "usleep(1000);",
                "\t}\n",
                "hit Temporary breakpoint 4, ",
                "pipe",
                "Old value = 0\nNew value = 77",
                "ring 3, in a region",
                "backup +0  6400",
                "now    +0  6900",
                "exited with code 03",
            ]);
        let run = server.end().exits(3).prints("status 0, balance 105");
        let seconds: f64 = run.text().split(' ').nth(2).unwrap().parse().unwrap();
        assert!(seconds < 2.0, "the guest's clock ran on during the stop\n{run}");
    }
}

#[test]
fn a_fault_in_a_region_shows_the_program_and_not_the_kernel() {
    let mut server = program("static", &["-static"], "crash");
    server
        .gdb(&[
            "tbreak touch",
            "continue",
            "monitor stop-on-abort far",
            "continue",
            "monitor stop-on-abort off",
            "backtrace",
            "stepi",
            "continue",
            "info symbol $pc",
            "info symbol $asf_abort_ip",
            "print/x $rax",
            "continue",
        ])
        .shows(&[
            ": far",
            "Thread 1 stopped",
            "in asf_region",
            "in main",
            "+continue",
            ": far",
            "received signal SIGSEGV",
            "asf_region + ",
            "crash + ",
            "= 0x13",
            "terminated with signal SIGSEGV",
        ]);
    server.end().exits(139);
}

#[test]
fn ctrl_c_stops_in_the_program_and_breakpoints_reach_the_kernel() {
    let mut server = program("fixed", &["-no-pie"], "forever");
    server
        .interrupted_gdb(&[
            "continue",
            "set var stop = 1",
            "print (unsigned long) $lstar - 0xffffffff81000000 < 0x1000000",
            "tbreak *$lstar",
            "continue",
            "print $cs & 3",
            "continue",
        ])
        // The kernel is where it was linked, so a vmlinux's symbols hold.
        .shows(&["SIGINT", "$1 = 1", "hit Temporary", "$2 = 0", "exited with code 04"]);
    server.end().exits(4);
}

#[test]
fn a_thread_that_does_not_exist_is_not_resumed() {
    let mut server = program("strangers", &["-static"], "crash");
    let resume = "maintenance packet vCont;c:p1.63;c:p1.1";
    let commands = ["set breakpoint always-inserted on", "break main", resume, "kill"];
    server.gdb(&commands).shows(&["received: \"T05", "killed]"]);
    server.end().exits(137);
}

#[test]
fn a_real_time_signal_is_named() {
    for number in [32, 40, 64] {
        let script = format!("kill -{number} $$");
        let (kernel, arguments) = (Linux::get("default").image, [BUSYBOX, "sh", "-c", &script]);
        let mut server = Server::start("run", &kernel, &arguments, Path::new(BUSYBOX));
        server.gdb(&["continue"]).shows(&[&format!("terminated with signal SIG{number},")]);
    }
}
