//! The socket: one debugger at a time, on the loopback interface.

use std::io::{self, BufWriter, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use gdbstub::conn::Connection;

use super::server::Event;

/// How long a new connection waits for the last one's end to be seen, before it is turned away.
const HANDOVER: Duration = Duration::from_secs(1);
/// A peer that has not read for this long is given up.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

/// Reports each connection and what it sends, from threads that last as long as the process.
pub fn listen(listener: TcpListener, events: Sender<Event>) {
    thread::spawn(move || {
        let mut last: Option<mpsc::Receiver<()>> = None;
        loop {
            let Ok((stream, _)) = listener.accept() else {
                thread::sleep(HANDOVER);
                continue;
            };
            let ended = last.as_ref().map(|last| last.recv_timeout(HANDOVER));
            if ended == Some(Err(RecvTimeoutError::Timeout)) {
                continue;
            }
            let Ok(link) = Link::new(&stream) else { continue };
            let ((alive, end), events) = (mpsc::channel(), events.clone());
            last = Some(end);
            _ = events.send(Event::Connected(link));
            thread::spawn(move || {
                receive(stream, &events);
                drop(alive);
            });
        }
    });
}

fn receive(mut stream: TcpStream, events: &Sender<Event>) {
    let mut bytes = [0; 4096];
    loop {
        match stream.read(&mut bytes) {
            Ok(len @ 1..) => _ = events.send(Event::Received(bytes[..len].into())),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => break,
        }
    }
    _ = events.send(Event::Closed);
}

/// The sending side of a connection. Dropping it hangs up.
pub struct Link(BufWriter<TcpStream>);

impl Link {
    fn new(stream: &TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
        Ok(Self(BufWriter::new(stream.try_clone()?)))
    }

    /// Prints on gdb's console, while the guest runs.
    pub fn say(&mut self, text: &str) -> io::Result<()> {
        let hex: String = text.bytes().map(|byte| format!("{byte:02x}")).collect();
        self.send('$', &format!("O{hex}"))
    }

    /// Restarts gdb's timeout, with a notification that it does not know and so must ignore.
    pub fn keep_alive(&mut self) -> io::Result<()> {
        self.send('%', "Wait:")
    }

    /// gdb expects an answer to `vKill`, which gdbstub gives only in extended mode.
    pub fn confirm_kill(&mut self) -> io::Result<()> {
        self.send('$', "OK")
    }

    fn send(&mut self, start: char, body: &str) -> io::Result<()> {
        write!(self.0, "{start}{body}#{:02x}", body.bytes().fold(0, u8::wrapping_add))?;
        self.0.flush()
    }
}

impl Connection for Link {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.0.write_all(&[byte])
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        _ = self.0.flush();
        _ = self.0.get_ref().shutdown(Shutdown::Both);
    }
}
