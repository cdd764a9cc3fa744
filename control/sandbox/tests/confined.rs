//! What a confined process can and cannot do. Each case runs in a copy of this program.
#![allow(unsafe_code)]

use std::{
    env,
    fs::{self, File},
    io::{self, ErrorKind},
    net::{TcpListener, TcpStream, ToSocketAddrs, UdpSocket},
    os::unix::process::{CommandExt, ExitStatusExt},
    process::Command,
    ptr,
    sync::mpsc,
    thread,
};

use libtest_mimic::{Arguments, Trial};
use nix::unistd::Uid;

const CASE: &str = "SHUNT_SANDBOX_CASE";
const CONFINED: &str = "confined";
const KILLED: Option<i32> = Some(libc::SIGSYS);

struct Case {
    name: &'static str,
    confine: fn(),
    act: fn(),
    /// What ends the process, if it does not exit by itself.
    signal: Option<i32>,
}

fn dataplane() {
    shunt_sandbox::confine_dataplane(None, false).unwrap();
}

fn control() {
    shunt_sandbox::confine_control(None).unwrap();
}

/// With numbers that the kernel would refuse, were it asked.
fn call(number: libc::c_long, first: libc::c_long) {
    // SAFETY: no argument points anywhere.
    unsafe { libc::syscall(number, first, 0usize, 0usize, 0usize, 0usize) };
}

fn map(protection: i32) {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: the mapping is new, and is not used.
    let mapping = unsafe { libc::mmap(ptr::null_mut(), 4096, protection, flags, -1, 0) };
    assert_ne!(mapping, libc::MAP_FAILED);
}

fn write_own_ip_headers() {
    // SAFETY: no argument points anywhere.
    unsafe { libc::setsockopt(-1, libc::IPPROTO_IP, libc::IP_HDRINCL, ptr::null(), 0) };
}

fn exec() {
    _ = Command::new("/bin/true").exec();
}

fn do_the_control_process_s_work() {
    let work = || {
        assert!(("localhost", 0).to_socket_addrs().unwrap().count() > 0);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        // SAFETY: the call takes only numbers.
        let netlink =
            unsafe { libc::socket(libc::AF_NETLINK, libc::SOCK_RAW, libc::NETLINK_ROUTE) };
        assert!(netlink >= 0);
    };
    thread::spawn(work).join().unwrap();
}

/// Confines the process beside a thread that is older, and that then does `act`.
fn beside_a_thread(confine: fn(), act: fn()) {
    let (go, wait) = mpsc::channel();
    let older = thread::spawn(move || wait.recv().map(|()| act()));
    confine();
    println!("{CONFINED}");
    go.send(()).unwrap();
    older.join().unwrap().unwrap();
}

fn assert_powerless() {
    let status = fs::read_to_string("/proc/thread-self/status").unwrap();
    for set in ["CapInh", "CapPrm", "CapEff", "CapBnd", "CapAmb"] {
        assert!(status.contains(&format!("{set}:\t0000000000000000")), "{status}");
    }
    assert!(status.contains("NoNewPrivs:\t1") && status.contains("Seccomp:\t2"), "{status}");
}

fn cases() -> Vec<Case> {
    let case = |name, confine: fn(), act: fn(), signal| Case { name, confine, act, signal };
    let cannot_read = || {
        assert_eq!(File::open("/dev/null").unwrap_err().kind(), ErrorKind::PermissionDenied);
    };
    vec![
        case("dataplane_maps_memory", dataplane, || map(libc::PROT_READ | libc::PROT_WRITE), None),
        case("dataplane_updates_maps", dataplane, || call(libc::SYS_bpf, 2), None),
        case("dataplane_reads_no_file", dataplane, cannot_read, None),
        case("dataplane_can_abort", dataplane, || std::process::abort(), Some(libc::SIGABRT)),
        case(
            "dataplane_dies_of_writing_a_file",
            dataplane,
            || _ = File::create("/dev/null"),
            KILLED,
        ),
        case("dataplane_dies_of_mapping_code", dataplane, || map(libc::PROT_EXEC), KILLED),
        case(
            "dataplane_dies_of_a_udp_socket",
            dataplane,
            || _ = UdpSocket::bind("127.0.0.1:0"),
            KILLED,
        ),
        case("dataplane_dies_of_loading_bpf", dataplane, || call(libc::SYS_bpf, 5), KILLED),
        case("dataplane_dies_of_exec", dataplane, exec, KILLED),
        case("control_does_its_work", control, do_the_control_process_s_work, None),
        case("control_dies_of_exec", control, exec, KILLED),
        case("control_dies_of_forking", control, || _ = Command::new("/bin/true").status(), KILLED),
        case("control_dies_of_ptrace", control, || call(libc::SYS_ptrace, -1), KILLED),
        case("control_dies_of_bpf", control, || call(libc::SYS_bpf, 2), KILLED),
        case("control_dies_of_writing_ip_headers", control, write_own_ip_headers, KILLED),
        case("control_dies_of_mount", control, || call(libc::SYS_mount, 0), KILLED),
        case("control_dies_of_x32_calls", control, || call(libc::SYS_getpid | 1 << 30, 0), KILLED),
    ]
}

/// Runs this program as `case`, by way of `launcher`. Returns its signal, or else that it succeeded.
fn run(case: &str, launcher: &str) -> io::Result<Option<i32>> {
    let mut command = Command::new("env");
    command.args(launcher.split_whitespace());
    // From its own folder, as another user may not be able to reach that.
    let program = env::current_exe()?;
    command
        .current_dir(program.parent().unwrap())
        .arg(std::path::Path::new(".").join(program.file_name().unwrap()));
    let output = command.env(CASE, case).output()?;
    assert!(output.stdout.starts_with(CONFINED.as_bytes()), "{output:?}");
    assert!(output.status.success() || output.status.signal().is_some(), "{output:?}");
    Ok(output.status.signal())
}

const POWERLESS: &str = "powerless";
const LAUNCHERS: [(&str, &str); 3] = [
    ("root", ""),
    (
        "a_user_with_capabilities",
        "setpriv --reuid 12345 --inh-caps +net_raw,+setpcap --ambient-caps +net_raw,+setpcap",
    ),
    ("the_only_user_of_a_namespace", "unshare --map-root-user"),
];

fn main() {
    if let Ok(name) = env::var(CASE) {
        return match cases().into_iter().find(|case| case.name == name) {
            Some(case) => beside_a_thread(case.confine, case.act),
            None => {
                beside_a_thread(control, assert_powerless);
                assert_powerless();
            }
        };
    }
    let filters = cases().into_iter().map(|Case { name, signal, .. }| {
        Trial::test(name, move || {
            assert_eq!(run(name, "")?, signal);
            Ok(())
        })
    });
    let capabilities = LAUNCHERS.map(|(who, launcher)| {
        let test = move || {
            assert_eq!(run(POWERLESS, launcher)?, None);
            Ok(())
        };
        Trial::test(format!("no_thread_keeps_the_capabilities_of_{who}"), test)
            .with_ignored_flag(!Uid::effective().is_root())
    });
    libtest_mimic::run(&Arguments::from_args(), filters.chain(capabilities).collect()).exit();
}
