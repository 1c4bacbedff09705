//! The file that a trace goes to, which lasts across the guest's reboots.

use std::io::{self, Write};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3Default;

use super::files::Files;
use super::format::{self, Definition, Encoder, MAGIC, VERSION, tag};
use super::tracer::Tracer;
use crate::asf::Model;
use crate::host::output::{Kind, Output};
use crate::vm::Supervisor;

pub const OUTPUT: Kind = Kind { option: "--trace", contents: "the trace", signature: MAGIC };

#[derive(Debug, thiserror::Error)]
#[error("cannot write the trace to {}: {source}; what fitted can be reported, and the whole needs \
         more room or a shorter run", path.display())]
pub struct WriteError {
    path: PathBuf,
    source: io::Error,
}

struct Sink {
    file: Output,
    has_begun: bool,
    checksum: Xxh3Default,
    /// Nothing is written after a failure, so the file is the beginning of a sound trace.
    failure: Option<io::Error>,
    files: Files,
}

/// Clones write to the same file.
#[derive(Clone)]
pub struct Trace(Arc<Mutex<Sink>>);

impl Trace {
    /// Nothing is written until a machine starts.
    pub fn new(file: Output) -> Self {
        let (checksum, files) = (Xxh3Default::new(), Files::default());
        Self(Arc::new(Mutex::new(Sink { file, has_begun: false, checksum, failure: None, files })))
    }

    /// Writes the header, at the first boot.
    pub(super) fn begin(&self) {
        let mut sink = self.0.lock();
        if !mem::replace(&mut sink.has_begun, true) {
            sink.write(&[MAGIC, &[VERSION]].concat());
        }
    }

    pub fn supervisor(&self, model: Model) -> Box<dyn Supervisor> {
        Box::new(Tracer::new(self.clone(), model))
    }

    /// The guest boots this host file. One that cannot be read just gets no names.
    pub fn note_kernel(&self, path: &Path) {
        _ = self.0.lock().files.note(path, true);
    }

    /// The guest is reading this host file, and so may run it.
    pub fn note_file(&self, path: &Path) {
        _ = self.0.lock().files.note(path, false);
    }

    /// The guest gets a program that is a part of asfvm.
    pub fn note_built_in(&self, path: &Path, bytes: &[u8]) {
        self.0.lock().files.opened.push(format::File::holding(bytes, path));
    }

    /// Adds the files that were noted since this was last called. Returns how many there are in all.
    pub(super) fn define_files(&self, encoder: &mut Encoder) -> u64 {
        let Files { opened, defined, .. } = &mut self.0.lock().files;
        for file in opened.drain(..) {
            encoder.define(&Definition::File(file));
            *defined += 1;
        }
        *defined
    }

    /// Empties `encoder` into the file. Returns whether all is well.
    pub(super) fn write(&self, encoder: &mut Encoder) -> bool {
        let mut sink = self.0.lock();
        sink.write(&encoder.bytes);
        encoder.bytes.clear();
        sink.failure.is_none()
    }

    pub fn close(&self) -> Result<(), WriteError> {
        let mut sink = self.0.lock();
        if !sink.has_begun {
            return Ok(());
        }
        sink.write(&[tag::END]);
        let checksum = sink.checksum.digest();
        sink.write(&checksum.to_le_bytes());
        let path = sink.file.path().into();
        sink.failure.take().map_or(Ok(()), |source| Err(WriteError { path, source }))
    }
}

impl Sink {
    fn write(&mut self, bytes: &[u8]) {
        if self.failure.is_none() {
            self.checksum.update(bytes);
            self.failure = self.file.write_all(bytes).err();
        }
    }
}
