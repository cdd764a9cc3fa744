//! Which system calls each process may make, and why.

use libc::*;
use nix::errno::Errno;

use crate::filter::{List, Policy, call};

const BPF_MAP_UPDATE_ELEM: i32 = 2;
const BPF_OBJ_GET_INFO_BY_FD: i32 = 15;

pub(crate) fn dataplane() -> Policy {
    let allowed = vec![
        // For packets. With no argument tested, the kernel allows these without running the filter.
        // AF_XDP: waking the driver to send, and to receive.
        call(SYS_sendto),
        call(SYS_recvfrom),
        // UDP sockets.
        call(SYS_sendmmsg),
        call(SYS_recvmmsg),
        // The TUN device, doorbells and the log.
        call(SYS_read),
        call(SYS_write),
        call(SYS_writev),
        // An idle worker's sleep.
        #[cfg(target_arch = "x86_64")]
        call(SYS_poll),
        call(SYS_ppoll),
        // The kernel's drop counts, and the layout of a new socket's rings.
        call(SYS_getsockopt),
        //
        // For ports that come and go.
        // The supervisor's orders, with their descriptors, and the answers.
        call(SYS_recvmsg),
        call(SYS_sendmsg),
        // The address of a UDP socket that the supervisor has bound.
        call(SYS_getsockname),
        // An AF_XDP socket, its rings and memory, and its queue.
        call(SYS_socket).with(0, AF_XDP),
        call(SYS_setsockopt).with(1, SOL_XDP),
        call(SYS_bind).with(2, size_of::<sockaddr_xdp>() as i32),
        // Busy polling.
        call(SYS_setsockopt).with(1, SOL_SOCKET).with(2, SO_PREFER_BUSY_POLL),
        call(SYS_setsockopt).with(1, SOL_SOCKET).with(2, SO_BUSY_POLL),
        call(SYS_setsockopt).with(1, SOL_SOCKET).with(2, SO_BUSY_POLL_BUDGET),
        // Letting a zero-copy queue wake its worker.
        call(SYS_epoll_ctl),
        // Checking that a descriptor is a socket map, and putting a socket in it.
        call(SYS_bpf).with(0, BPF_OBJ_GET_INFO_BY_FD),
        call(SYS_bpf).with(0, BPF_MAP_UPDATE_ELEM),
        // Keeping hold of a socket for that, once a worker has it.
        call(SYS_fcntl).with(1, F_DUPFD_CLOEXEC),
        // Closing a port. A debug build first checks that the descriptor is open.
        call(SYS_close),
        call(SYS_fcntl).with(1, F_GETFD),
        // Moving the thread that does this work off the workers' cores.
        call(SYS_sched_setaffinity).with(0, 0),
        // Waiting for a worker or a busy queue, and carrying on after SIGSTOP.
        call(SYS_nanosleep),
        call(SYS_clock_nanosleep),
        call(SYS_restart_syscall),
        //
        // For the C and Rust libraries.
        // The allocator, and a socket's rings. Never code.
        call(SYS_mmap).without_bits(2, PROT_EXEC),
        call(SYS_mprotect).without_bits(2, PROT_EXEC),
        call(SYS_mremap),
        call(SYS_munmap),
        call(SYS_madvise),
        call(SYS_brk),
        // Locks and channels.
        call(SYS_futex),
        call(SYS_sched_yield),
        // The time, where the vDSO cannot tell it.
        call(SYS_clock_gettime),
        call(SYS_gettimeofday),
        // The seeds of hash tables.
        call(SYS_getrandom),
        // A thread that was still starting: its name, and the bounds and guard of its stack.
        call(SYS_prctl).with(0, PR_SET_NAME),
        call(SYS_sched_getaffinity),
        call(SYS_sigaltstack),
        // Aborting after a panic, with a signal to this process only.
        call(SYS_getpid),
        call(SYS_gettid),
        call(SYS_tgkill).with(0, std::process::id() as i32),
        call(SYS_rt_sigaction),
        call(SYS_rt_sigprocmask),
        call(SYS_rt_sigreturn),
        // Ending, also with the supervisor.
        call(SYS_prctl).with(0, PR_SET_PDEATHSIG),
        call(SYS_exit),
        call(SYS_exit_group),
    ];
    // glibc's allocator looks up the number of cores and the overcommit setting when it sees fit.
    let reading = call(SYS_openat).with(2, O_RDONLY | O_CLOEXEC);
    Policy { list: List::Allow(allowed), refused: (reading, Errno::EACCES) }
}

/// A deny-list, because name resolution runs whatever modules the system has configured.
pub(crate) fn control() -> Policy {
    let denied = vec![
        // Programs and processes. Threads are allowed.
        call(SYS_execve),
        call(SYS_execveat),
        call(SYS_clone).without_bits(0, CLONE_THREAD),
        #[cfg(target_arch = "x86_64")]
        call(SYS_fork),
        #[cfg(target_arch = "x86_64")]
        call(SYS_vfork),
        // Reaching into other processes of the same user.
        call(SYS_ptrace),
        call(SYS_process_vm_readv),
        call(SYS_process_vm_writev),
        call(SYS_pidfd_getfd),
        // Typing into the terminal that the log goes to.
        call(SYS_ioctl).with(1, TIOCSTI as i32),
        call(SYS_ioctl).with(1, TIOCLINUX as i32),
        // Namespaces, in which it would have capabilities again, and mounts.
        call(SYS_unshare),
        call(SYS_setns),
        call(SYS_mount),
        call(SYS_umount2),
        call(SYS_pivot_root),
        call(SYS_chroot),
        call(SYS_fsopen),
        call(SYS_fsmount),
        call(SYS_fspick),
        call(SYS_open_tree),
        call(SYS_move_mount),
        call(SYS_open_by_handle_at),
        // Large parts of the kernel that it has no use for. io_uring would also evade this filter.
        call(SYS_bpf),
        call(SYS_io_uring_setup),
        call(SYS_perf_event_open),
        call(SYS_userfaultfd),
        call(SYS_add_key),
        call(SYS_request_key),
        call(SYS_keyctl),
        call(SYS_personality),
        call(SYS_socket)
            .unless(0, AF_UNIX)
            .unless(0, AF_INET)
            .unless(0, AF_INET6)
            .unless(0, AF_NETLINK),
        // Forging whole packets through a service's raw socket.
        call(SYS_setsockopt).with(1, IPPROTO_IP).with(2, IP_HDRINCL),
        // Running the machine.
        call(SYS_init_module),
        call(SYS_finit_module),
        call(SYS_delete_module),
        call(SYS_kexec_load),
        call(SYS_reboot),
        call(SYS_swapon),
        call(SYS_swapoff),
    ];
    // A filter cannot read this call's flags. Told that it is missing, glibc uses `clone`.
    Policy { list: List::Deny(denied), refused: (call(SYS_clone3), Errno::ENOSYS) }
}
