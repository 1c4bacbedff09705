//! The guest as gdbstub sees it. Each request is passed to the machine's thread.

use std::ops::Range;

use gdbstub::common::{Signal, Tid};
use gdbstub::target::ext::auxv::{Auxv, AuxvOps};
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread::*;
use gdbstub::target::ext::base::single_register_access::*;
use gdbstub::target::ext::breakpoints::*;
use gdbstub::target::ext::monitor_cmd::{ConsoleOutput, MonitorCmd, MonitorCmdOps};
use gdbstub::target::ext::target_description_xml_override::*;
use gdbstub::target::ext::thread_extra_info::{ThreadExtraInfo, ThreadExtraInfoOps};
use gdbstub::target::{Target, TargetError, TargetResult};

use super::arch::{Image, Number, X86};
use crate::gdb::breakpoints::watch;
use crate::gdb::inferior::{Gone, Inferior, Remote, TargetInfo};
use crate::gdb::registers::Layout;
use crate::gdb::schedule::{ResumeActions, Step};
use crate::vm::Watch;

pub struct Guest {
    pub remote: Remote,
    info: TargetInfo,
    layout: Layout,
    actions: ResumeActions,
}

impl Guest {
    pub fn new(remote: Remote, info: TargetInfo) -> Self {
        let layout = Layout::new(info.arch, info.auxv.is_some());
        Self { remote, info, layout, actions: ResumeActions::default() }
    }

    /// Does something with a thread's vCPU. gdb gets an error for `None`.
    fn on<R: Send + 'static>(
        &self,
        thread: Tid,
        action: impl FnOnce(&mut Inferior, usize) -> Option<R> + Send + 'static,
    ) -> TargetResult<R, Self> {
        let answer = self.remote.ask(move |inferior| {
            let id = inferior.state.threads.vcpu(thread)?;
            action(inferior, id)
        });
        answer.map_err(TargetError::Fatal)?.ok_or(TargetError::NonFatal)
    }

    fn step(&mut self, thread: Tid, range: Range<u64>) -> Result<(), Gone> {
        self.actions.step = Some(Step { thread, range });
        self.set_resume_action_continue(thread, None)
    }

    fn set_breakpoint(&self, address: u64, wanted: bool) -> TargetResult<bool, Self> {
        self.remote
            .tell(move |inferior| inferior.state.breakpoints.set_breakpoint(address, wanted));
        Ok(true)
    }

    fn set_watch(&self, watch: Option<Watch>, wanted: bool) -> TargetResult<bool, Self> {
        let Some(watch) = watch else { return Ok(false) };
        self.remote.tell(move |inferior| inferior.state.breakpoints.set_watch(watch, wanted));
        Ok(true)
    }
}

/// Copies at most `length` bytes from `offset` on, and returns how many.
fn part(whole: &[u8], offset: u64, length: usize, buffer: &mut [u8]) -> usize {
    let rest = whole.get(offset as usize..).unwrap_or_default();
    let len = rest.len().min(length).min(buffer.len());
    buffer[..len].copy_from_slice(&rest[..len]);
    len
}

/// Says that `Guest` implements some of gdbstub's extensions.
macro_rules! supports {
    ($($method:ident: $ops:ty),*) => {$(
        fn $method(&mut self) -> Option<$ops> {
            Some(self)
        }
    )*};
}

impl Target for Guest {
    type Arch = X86;
    type Error = Gone;

    fn base_ops(&mut self) -> BaseOps<'_, X86, Gone> {
        BaseOps::MultiThread(self)
    }

    fn support_auxv(&mut self) -> Option<AuxvOps<'_, Self>> {
        self.info.auxv.is_some().then_some(self)
    }

    supports! {
        support_breakpoints: BreakpointsOps<'_, Self>,
        support_monitor_cmd: MonitorCmdOps<'_, Self>,
        support_target_description_xml_override: TargetDescriptionXmlOverrideOps<'_, Self>
    }
}

impl MultiThreadBase for Guest {
    fn read_registers(&mut self, image: &mut Image, thread: Tid) -> TargetResult<(), Self> {
        let registers = self.on(thread, |inferior, id| Some(inferior.registers(id)))?;
        image.0 = self.layout.read_all(&registers);
        Ok(())
    }

    fn write_registers(&mut self, image: &Image, thread: Tid) -> TargetResult<(), Self> {
        let mut registers = self.on(thread, |inferior, id| Some(inferior.registers(id)))?;
        self.layout.write_all(&mut registers, &image.0).ok_or(())?;
        self.on(thread, move |inferior, id| inferior.set_registers(id, &registers))
    }

    fn read_addrs(&mut self, at: u64, data: &mut [u8], thread: Tid) -> TargetResult<usize, Self> {
        let len = data.len();
        let bytes = self.on(thread, move |inferior, id| {
            Some(inferior.read(id, at, len)).filter(|bytes| !bytes.is_empty())
        })?;
        Ok(part(&bytes, 0, len, data))
    }

    fn write_addrs(&mut self, at: u64, data: &[u8], thread: Tid) -> TargetResult<(), Self> {
        let data = data.to_vec();
        self.on(thread, move |inferior, id| inferior.write(id, at, &data))
    }

    fn list_active_threads(&mut self, found: &mut dyn FnMut(Tid)) -> Result<(), Gone> {
        (1..=self.info.cpus).filter_map(Tid::new).for_each(found);
        Ok(())
    }

    supports! {
        support_resume: MultiThreadResumeOps<'_, Self>,
        support_single_register_access: SingleRegisterAccessOps<'_, Tid, Self>,
        support_thread_extra_info: ThreadExtraInfoOps<'_, Self>
    }
}

impl SingleRegisterAccess<Tid> for Guest {
    fn read_register(
        &mut self,
        thread: Tid,
        n: Number,
        to: &mut [u8],
    ) -> TargetResult<usize, Self> {
        let registers = self.on(thread, |inferior, id| Some(inferior.registers(id)))?;
        Ok(part(&self.layout.read(&registers, n.0).ok_or(())?, 0, to.len(), to))
    }

    fn write_register(&mut self, thread: Tid, n: Number, value: &[u8]) -> TargetResult<(), Self> {
        let mut registers = self.on(thread, |inferior, id| Some(inferior.registers(id)))?;
        self.layout.write(&mut registers, n.0, value).ok_or(())?;
        self.on(thread, move |inferior, id| inferior.set_registers(id, &registers))
    }
}

impl ThreadExtraInfo for Guest {
    fn thread_extra_info(&self, thread: Tid, buffer: &mut [u8]) -> Result<usize, Gone> {
        let text = self.on(thread, |inferior, id| Some(inferior.summary(id))).unwrap_or_default();
        Ok(part(text.as_bytes(), 0, buffer.len(), buffer))
    }
}

/// A vCPU has no signals, so those that gdb passes are dropped.
impl MultiThreadResume for Guest {
    fn resume(&mut self) -> Result<(), Gone> {
        let actions = std::mem::take(&mut self.actions);
        self.remote.tell(|inferior| inferior.resume(actions));
        Ok(())
    }

    fn clear_resume_actions(&mut self) -> Result<(), Gone> {
        self.actions = ResumeActions::default();
        Ok(())
    }

    fn set_resume_action_continue(&mut self, thread: Tid, _: Option<Signal>) -> Result<(), Gone> {
        self.actions.named.push(thread);
        Ok(())
    }

    supports! {
        support_single_step: MultiThreadSingleStepOps<'_, Self>,
        support_range_step: MultiThreadRangeSteppingOps<'_, Self>,
        support_scheduler_locking: MultiThreadSchedulerLockingOps<'_, Self>
    }
}

impl MultiThreadSingleStep for Guest {
    fn set_resume_action_step(&mut self, thread: Tid, _: Option<Signal>) -> Result<(), Gone> {
        self.step(thread, 0..0)
    }
}

impl MultiThreadRangeStepping for Guest {
    fn set_resume_action_range_step(
        &mut self,
        thread: Tid,
        from: u64,
        to: u64,
    ) -> Result<(), Gone> {
        self.step(thread, from..to)
    }
}

impl MultiThreadSchedulerLocking for Guest {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Gone> {
        self.actions.locked = true;
        Ok(())
    }
}

impl Breakpoints for Guest {
    supports! {
        support_sw_breakpoint: SwBreakpointOps<'_, Self>,
        support_hw_breakpoint: HwBreakpointOps<'_, Self>,
        support_hw_watchpoint: HwWatchpointOps<'_, Self>
    }
}

impl SwBreakpoint for Guest {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.set_breakpoint(address, true)
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.set_breakpoint(address, false)
    }
}

impl HwBreakpoint for Guest {
    fn add_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.set_breakpoint(address, true)
    }

    fn remove_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.set_breakpoint(address, false)
    }
}

impl HwWatchpoint for Guest {
    fn add_hw_watchpoint(&mut self, at: u64, len: u64, on: WatchKind) -> TargetResult<bool, Self> {
        self.set_watch(watch(at, len, on), true)
    }

    fn remove_hw_watchpoint(
        &mut self,
        at: u64,
        len: u64,
        on: WatchKind,
    ) -> TargetResult<bool, Self> {
        self.set_watch(watch(at, len, on), false)
    }
}

impl MonitorCmd for Guest {
    fn handle_monitor_cmd(&mut self, command: &[u8], mut out: ConsoleOutput) -> Result<(), Gone> {
        let command = String::from_utf8_lossy(command).into_owned();
        for line in self.remote.ask(move |inferior| inferior.monitor(&command))?.lines() {
            out.write_raw(format!("{line}\n").as_bytes());
            out.flush();
        }
        Ok(())
    }
}

impl Auxv for Guest {
    fn get_auxv(&self, offset: u64, length: usize, to: &mut [u8]) -> TargetResult<usize, Self> {
        Ok(part(self.info.auxv.as_ref().ok_or(())?, offset, length, to))
    }
}

impl TargetDescriptionXmlOverride for Guest {
    fn target_description_xml(
        &self,
        _: &[u8],
        offset: u64,
        length: usize,
        to: &mut [u8],
    ) -> TargetResult<usize, Self> {
        Ok(part(self.layout.describe().as_bytes(), offset, length, to))
    }
}
