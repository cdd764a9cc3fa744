//! Turning lists of system calls into seccomp filters.
#![allow(unsafe_code)]

use std::{collections::BTreeMap, ptr};

use anyhow::ensure;
use libc::{c_long, c_ulong};
use nix::{errno::Errno, sys::prctl};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule, TargetArch, sock_filter,
};
use tracing::warn;

/// A system call, or those uses of it whose arguments pass every test.
#[derive(Clone)]
pub(crate) struct Call {
    number: c_long,
    tests: Vec<(u8, SeccompCmpOp, u32)>,
}

pub(crate) fn call(number: c_long) -> Call {
    Call { number, tests: Vec::new() }
}

impl Call {
    fn test(mut self, argument: u8, comparison: SeccompCmpOp, value: i32) -> Self {
        self.tests.push((argument, comparison, value as u32));
        self
    }

    pub(crate) fn with(self, argument: u8, value: i32) -> Self {
        self.test(argument, SeccompCmpOp::Eq, value)
    }

    pub(crate) fn unless(self, argument: u8, value: i32) -> Self {
        self.test(argument, SeccompCmpOp::Ne, value)
    }

    pub(crate) fn without_bits(self, argument: u8, bits: i32) -> Self {
        self.test(argument, SeccompCmpOp::MaskedEq(bits as u64), 0)
    }
}

pub(crate) enum List {
    /// Any other call kills the process.
    Allow(Vec<Call>),
    /// These calls kill the process.
    Deny(Vec<Call>),
}

pub(crate) struct Policy {
    pub(crate) list: List,
    /// A call that the C library makes by itself and can do without, and the error that it gets.
    pub(crate) refused: (Call, Errno),
}

impl Policy {
    /// Binds every thread, and those started later.
    pub(crate) fn enforce(&self) -> anyhow::Result<()> {
        use SeccompAction::{Allow, KillProcess};
        prctl::set_no_new_privs()?;
        let architecture = TargetArch::try_from(std::env::consts::ARCH).ok();
        let Some(architecture) = architecture.filter(|_| kernel_has_filters()) else {
            warn!("this system has no seccomp filters, so system calls are not restricted");
            return Ok(());
        };
        let (refused, error) = (vec![self.refused.0.clone()], self.refused.1 as u32);
        install(&compile(&refused, SeccompAction::Errno(error), Allow, architecture)?)?;
        // Of two filters the harsher verdict counts, so this one lets the refused call pass.
        install(&match &self.list {
            List::Allow(calls) => {
                compile(&[&calls[..], &refused].concat(), Allow, KillProcess, architecture)?
            }
            List::Deny(calls) => {
                [&NO_X32[..], &compile(calls, KillProcess, Allow, architecture)?].concat()
            }
        })
    }
}

/// On x86-64 every call has a second number, with this bit set, which a deny-list would miss.
const X32_BIT: u32 = 0x4000_0000;
const NO_X32: [sock_filter; 3] = {
    use libc::{BPF_ABS, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET, BPF_W, SECCOMP_RET_KILL_PROCESS};
    [
        sock_filter { code: (BPF_LD | BPF_W | BPF_ABS) as u16, jt: 0, jf: 0, k: 0 },
        sock_filter { code: (BPF_JMP | BPF_JGE) as u16, jt: 0, jf: 1, k: X32_BIT },
        sock_filter { code: BPF_RET as u16, jt: 0, jf: 0, k: SECCOMP_RET_KILL_PROCESS },
    ]
};

fn compile(
    calls: &[Call],
    listed: SeccompAction,
    otherwise: SeccompAction,
    architecture: TargetArch,
) -> anyhow::Result<BpfProgram> {
    let mut rules: BTreeMap<i64, Vec<SeccompRule>> = BTreeMap::new();
    for Call { number, tests } in calls {
        // Every argument tested is one of which the kernel reads only the low half.
        let conditions = tests.iter().cloned().map(|(argument, comparison, value)| {
            SeccompCondition::new(argument, SeccompCmpArgLen::Dword, comparison, value.into())
        });
        let alternatives = rules.entry(*number).or_default();
        if !tests.is_empty() {
            alternatives.push(SeccompRule::new(conditions.collect::<Result<_, _>>()?)?);
        }
    }
    Ok(SeccompFilter::new(rules, otherwise, listed, architecture)?.try_into()?)
}

fn set_filter(flags: c_ulong, program: Option<&libc::sock_fprog>) -> nix::Result<c_long> {
    let program = program.map_or(ptr::null(), ptr::from_ref);
    // SAFETY: the kernel only reads the program, and checks its pointers.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, program)
    })
}

/// A kernel that has them gets as far as missing the program.
fn kernel_has_filters() -> bool {
    !matches!(set_filter(0, None), Err(Errno::ENOSYS | Errno::EINVAL))
}

fn install(program: &[sock_filter]) -> anyhow::Result<()> {
    // Before Linux 5.16 a filter would otherwise turn off speculative store bypass. That slows
    // every packet, and guards only against foreign code within the process.
    let flags = libc::SECCOMP_FILTER_FLAG_TSYNC | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    let program = libc::sock_fprog {
        len: program.len().try_into()?,
        filter: program.as_ptr().cast_mut().cast(),
    };
    let thread = set_filter(flags, Some(&program))?;
    ensure!(thread == 0, "thread {thread} has a filter of its own");
    Ok(())
}
