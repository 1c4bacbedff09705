//! A real snapshot, with values changed under a correct hash, and then bytes changed.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use arbitrary::Unstructured;
use serde_json::Value;

use super::parsers::saved;
use super::{Outcome, number};
use crate::asf::{Isa, Model};
use crate::boot::{BootSpec, Kernel, samples};
use crate::vm::{self, Config, Engine, Machine, Snapshot, Start};

fn machine(start: Start) -> Result<Machine, vm::Error> {
    let config = Config {
        cpus: 1,
        memory: 8 << 20,
        engine: Engine::Interp,
        jit: true,
        isa: Isa::Spec,
        model: Model::default(),
        console: Box::new(io::sink()),
        peripherals: Default::default(),
        timeout: None,
        seed: Some(0),
    };
    Machine::new(config, start)
}

/// The length of the image of RAM, and the description.
static SOUND: LazyLock<(u64, Value)> = LazyLock::new(|| {
    const HLT: u8 = 0xF4;
    let file = saved(&samples::patched(samples::flat_multiboot(0), 0x40, &[HLT]));
    let kernel = &Kernel::open(file.path()).unwrap();
    let spec = BootSpec { kernel, initrd: None, command_line: "", cpus: 1, virtio_devices: 0 };
    let snapshot = machine(Start::Boot(spec)).unwrap().run_to_snapshot(|idle| idle).unwrap();
    let (mut file, mut bytes) = (tempfile::tempfile().unwrap(), Vec::new());
    snapshot.write(&mut file, &()).unwrap();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
    let start = memchr::memmem::rfind(&bytes, b"{\"memory\"").unwrap();
    let mut values = serde_json::Deserializer::from_slice(&bytes[start..]).into_iter();
    (start as u64, values.next().unwrap().unwrap())
});

fn change(value: &mut Value, input: &mut Unstructured) -> Outcome {
    match value {
        Value::Object(fields) => match input.choose_iter(fields.iter_mut())? {
            // Nothing but the hash vouches for the devices' state; see the threat model.
            (name, _) if name == "platform" => {}
            (_, value) => change(value, input)?,
        },
        Value::Array(items) => match input.choose_index(16)? {
            0 => _ = items.pop(),
            1 => items.extend(items.first().cloned()),
            _ => change(input.choose_iter(items.iter_mut())?, input)?,
        },
        Value::Bool(truth) => *truth ^= true,
        _ => *value = number(input)?.into(),
    }
    Ok(())
}

fn written(description: &Value) -> File {
    let mut file = tempfile::tempfile().unwrap();
    file.set_len(SOUND.0).and_then(|()| file.seek(io::SeekFrom::End(0))).unwrap();
    Snapshot::close(&mut file, description.to_string().as_bytes()).unwrap();
    file
}

fn resumes(file: &File) -> bool {
    let snapshot = Snapshot::read::<()>(file);
    snapshot.is_ok_and(|(snapshot, ())| machine(Start::Resume(Box::new(snapshot))).is_ok())
}

pub fn damaged(input: &mut Unstructured) -> Outcome {
    let (mut description, changes) = (SOUND.1.clone(), input.int_in_range(0..=4)?);
    for _ in 0..changes {
        change(&mut description, input)?;
    }
    let file = written(&description);
    let (length, harm) = (file.metadata().unwrap().len(), input.choose_index(8)?);
    match harm {
        1 => file.set_len(length.saturating_sub(number(input)?)).unwrap(),
        2 => file.write_all_at(input.bytes(1)?, length.saturating_sub(number(input)?)).unwrap(),
        _ => {}
    }
    assert!(resumes(&file) || changes != 0 || matches!(harm, 1 | 2), "a sound one was refused");
    Ok(())
}

#[test]
fn a_snapshot_of_another_size_is_refused() {
    let mut description = SOUND.1.clone();
    assert!(resumes(&written(&description)));
    description["memory"] = (1_u64 << 30).into();
    assert!(!resumes(&written(&description)));
}
