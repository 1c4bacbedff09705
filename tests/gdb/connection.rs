//! Connecting, interrupting and leaving.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::session::{Server, kernel};
use crate::support::{Asfvm, Host};

#[test]
fn a_busy_port_is_a_clear_error() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let run = Asfvm::new(Host::Interp, "boot", kernel(64)).args(["--gdb", &port]).run();
    run.exits(125).complains(&format!("port {port}: Address already in use")).complains("--gdb 0");
}

#[test]
fn the_guest_waits_on_the_loopback_until_the_timeout() {
    let server = Server::boot(64, "", &["--timeout", "0.5"]);
    assert!(server.address.starts_with("127.0.0.1:"), "{}", server.address);
    assert_eq!(server.end().exits(124).text(), "");
}

#[test]
fn ctrl_c_stops_the_guest_and_another_gdb_can_take_over() {
    let mut server = Server::boot(64, "forever", &[]);
    let transcript =
        server.interrupted_gdb(&["continue", "backtrace", "break snoop", "disconnect"]);
    transcript.shows(&["received signal SIGINT", "in main ()"]);
    server.gdb(&["backtrace", "detach"]).shows(&["in main ()", "detached"]);
    server.gdb(&["set var done = 1", "continue"]).shows(&["exited with code 05"]);
    server.end().exits(5);
}

#[test]
fn without_the_shelter_stops_leave_a_seeded_run_as_it_was() {
    let options = ["--seed", "7", "--cpus", "3"];
    let alone = Asfvm::new(Host::Interp, "boot", kernel(64)).args(options);
    let alone = alone.args(["--append", "race"]).run().exits(0).prints("mixed ");
    assert!(alone.stat("aborts.contention") > 0.0, "{alone}");

    let mut server = Server::boot(64, "race", &options);
    let commands = ["monitor shelter off", "break mix", "continue", "continue 40", "delete"];
    let transcript = server.gdb(&[&commands[..], &["next", "stepi 20", "continue"]].concat());
    transcript.shows(&["hit Breakpoint 1, mix", "hit Breakpoint 1, mix", "exited normally"]);
    assert_eq!(server.end().exits(0).text(), alone.text());
}

#[test]
fn kill_ends_asfvm() {
    let mut server = Server::boot(64, "forever", &[]);
    server.gdb(&["kill"]).shows(&["killed]"]);
    assert_eq!(server.end().exits(137).text(), "");
}

#[test]
fn breakpoints_outlast_a_reboot() {
    let mut server = Server::boot(64, "reboot", &[]);
    let transcript = server.gdb(&["break main", "continue", "continue", "kill"]);
    transcript.shows(&["hit Breakpoint 1, main", "hit Breakpoint 1, main", "killed]"]);
}

#[test]
fn a_client_that_talks_nonsense_costs_only_its_connection() {
    let mut server = Server::boot(64, "", &[]);
    let mut client = TcpStream::connect(&server.address).unwrap();
    client.write_all(b"$g#00").unwrap();
    _ = client.read_to_end(&mut Vec::new());
    let transcript = server.gdb(&["monitor frobnicate", "continue"]);
    transcript.shows(&["There is no `monitor frobnicate`", "monitor asf", "exited normally"]);
    server.end().exits(0).complains("lost gdb");
}

#[test]
fn the_next_gdb_gets_the_default_settings() {
    let mut server = Server::boot(64, "", &[]);
    server.gdb(&["monitor shelter off", "disconnect"]).shows(&["The shelter is off"]);
    server.gdb(&["monitor shelter", "continue"]).shows(&["The shelter is on", "exited normally"]);
}
