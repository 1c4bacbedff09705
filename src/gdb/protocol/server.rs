//! The thread that speaks gdb's remote protocol.

use std::error::Error;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use gdbstub::conn::Connection;
use gdbstub::stub::state_machine::GdbStubStateMachine;
use gdbstub::stub::{DisconnectReason, GdbStub, MultiThreadStopReason};

use super::link::Link;
use super::target::Guest;
use crate::gdb::inferior::Remote;

/// Well within the two seconds that gdb waits for an answer.
const KEEP_ALIVE: Duration = Duration::from_millis(300);
const PACKET_SIZE: usize = 16 << 10;

pub type StopReason = MultiThreadStopReason<u64>;
type Stub = GdbStubStateMachine<'static, Guest, Link>;

pub enum Event {
    Connected(Link),
    Received(Vec<u8>),
    Closed,
    /// A line for gdb's console.
    Said(String),
    Stopped(StopReason),
    /// The last event.
    Ended(StopReason),
}

/// Serves one debugger after another, until the guest has ended.
pub fn serve(events: &Receiver<Event>, remote: &Remote) {
    let mut session = None;
    for event in events {
        let is_last = matches!(event, Event::Ended(_));
        let outcome = match (event, session.take()) {
            (Event::Connected(link), _) => attach(link, remote).map(Some),
            (event, Some((stub, mut guest))) => {
                handle(event, stub, &mut guest).map(|stub| stub.map(|stub| (stub, guest)))
            }
            (_, None) => Ok(None),
        };
        session = outcome.unwrap_or_else(|error| {
            remote.tell({
                let reason = error.to_string();
                move |inferior| inferior.lose_gdb(&reason)
            });
            None
        });
        if is_last {
            return;
        }
    }
}

/// Under `run` the guest may have to boot before there is a program to show.
fn attach(mut link: Link, remote: &Remote) -> Result<(Stub, Guest), Box<dyn Error>> {
    let (ready, stopped) = mpsc::channel();
    remote.tell(|inferior| inferior.attach(ready));
    let info = loop {
        match stopped.recv_timeout(KEEP_ALIVE) {
            Err(RecvTimeoutError::Timeout) => link.keep_alive()?,
            other => break other?,
        }
    };
    let mut guest = Guest::new(remote.clone(), info);
    let stub = GdbStub::builder(link).packet_buffer_size(PACKET_SIZE).build()?;
    Ok((stub.run_state_machine(&mut guest)?, guest))
}

/// Returns `None` once gdb has left in good order.
fn handle(event: Event, mut stub: Stub, guest: &mut Guest) -> Result<Option<Stub>, Box<dyn Error>> {
    stub = match (event, stub) {
        (Event::Closed, _) => return Err("the connection was closed".into()),
        (Event::Received(bytes), stub) => {
            bytes.into_iter().try_fold(stub, |stub, byte| receive(stub, guest, byte))?
        }
        (Event::Said(line), Stub::Running(mut stub)) => {
            stub.borrow_conn().say(&format!("{line}\n"))?;
            stub.into()
        }
        (Event::Stopped(reason) | Event::Ended(reason), Stub::Running(stub)) => {
            stub.report_stop(guest, reason)?
        }
        (_, stub) => stub,
    };
    match &mut stub {
        // gdbstub does not flush its acknowledgement of a packet that resumes the guest.
        Stub::Running(stub) => stub.borrow_conn().flush()?,
        Stub::Disconnected(stub) if stub.get_reason() == DisconnectReason::Kill => {
            _ = stub.borrow_conn().confirm_kill();
            guest.remote.tell(|inferior| inferior.kill());
            return Ok(None);
        }
        Stub::Disconnected(_) => {
            guest.remote.tell(|inferior| inferior.detach());
            return Ok(None);
        }
        _ => {}
    }
    Ok(Some(stub))
}

fn receive(stub: Stub, guest: &mut Guest, byte: u8) -> Result<Stub, Box<dyn Error>> {
    let stub = match stub {
        Stub::Idle(stub) => stub.incoming_data(guest, byte)?,
        Stub::Running(stub) => stub.incoming_data(guest, byte)?,
        other => other,
    };
    let Stub::CtrlCInterrupt(stub) = stub else { return Ok(stub) };
    guest.remote.tell(|inferior| inferior.interrupt());
    Ok(stub.interrupt_handled(guest, None::<StopReason>)?)
}
