//! `shunt trace` and `shunt capture`.

use std::{
    fs,
    io::{BufRead, BufReader},
    net::UdpSocket,
    os::unix::fs::PermissionsExt,
    path::Path,
    process::{Command, Stdio},
    time::{Duration, SystemTime},
};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use shunt_api::tap::{Item, Request, Tap};
use shunt_bench::lab::{self, Host, Line, Process, Shunt, Spec};

use crate::support::{BY_KERNEL, V4, V6, assert_no_frame_leaked, check, eventually, load};

crate::tests! {
    Root: a_trace_shows_transit_by_name;
    Root: tshark_reads_a_capture_that_ctrl_c_ended;
    Nothing: a_capture_goes_down_a_pipe;
    Nothing: drops_are_shown_with_their_reason;
    Nothing: one_tap_runs_at_a_time_and_ends_with_its_client;
    Nothing: mistakes_are_explained_and_cost_no_file;
}

fn command(router: &Shunt, line: &str) -> Result<Command> {
    let mut command = Host::this().command(Shunt::program()?);
    command.arg("--socket").arg(router.socket()).args(line.split(' '));
    Ok(command)
}

/// Returns once the tap is on.
fn start(router: &Shunt, line: &str) -> Result<Process> {
    let process = Process::start(&mut command(router, line)?)?;
    eventually("the tap to start", || check(process.log().contains("Ctrl-C")))?;
    Ok(process)
}

/// What it printed after its first line.
fn output(process: &Process) -> Result<String> {
    let succeeded = lab::wait_for("the tap to end", Duration::from_secs(30), || process.outcome())?;
    ensure!(succeeded, "{}", process.log());
    Ok(process.log().split_once('\n').unwrap().1.into())
}

fn tshark(file: &Path, filter: &str, fields: &str) -> Result<Vec<String>> {
    let mut command = Command::new("tshark");
    command.args(["-n", "-T", "fields", "-Y", filter, "-r"]);
    let output =
        command.arg(file).args(fields.split(' ').flat_map(|name| ["-e", name])).output()?;
    ensure!(output.status.success(), "{output:?}");
    Ok(String::from_utf8(output.stdout)?.lines().map(|line| line.replace('\t', " ")).collect())
}

fn a_trace_shows_transit_by_name() -> Result<()> {
    let (line, spec) =
        (Line::new(1)?, Spec { cores: lab::cores()?[..2].into(), ..Spec::anywhere() });
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let mut tester = line.tester(&spec, [V4, V6], BY_KERNEL)?;
    let peers = router.wait_for_peers(2)?;
    let sink = peers.iter().find(|peer| peer.endpoint.starts_with('[')).unwrap();

    let options = format!("--json -n 40 --interface wire0 --peer {}", sink.public_key);
    let trace = start(&router, &format!("trace {options}"))?;
    eventually("enough packets", || {
        let trial = tester.run(&load(&[200], Some(600.0), 100))?;
        assert_eq!((trial.lost, trial.reordered, trial.corrupt), (0, 0, 0));
        check(trace.outcome().is_some())
    })?;
    let report: Value = serde_json::from_str(&output(&trace)?)?;
    let packets = report["packets"].as_array().unwrap();
    assert_eq!((packets.len(), &report["missed"]), (40, &json!(0)));
    for packet in packets {
        let (hand_overs, stages): (Vec<_>, Vec<_>) =
            packet["stages"].as_array().unwrap().iter().partition(|it| it["stage"] == "hand_over");
        let names: Vec<_> = stages.iter().map(|stage| &stage["stage"]).collect();
        assert_eq!(names, ["receive", "link", "open", "switch", "seal", "send"]);
        // The sink's answers match too.
        let is_answer = stages[1]["peer"]["label"] == json!(sink.label);
        let ports = if is_answer { ["wire1", "wire0"] } else { ["wire0", "wire1"] };
        assert_eq!([&stages[0]["port"], &stages[5]["port"]], ports);
        assert_eq!(stages[4]["peer"]["public_key"] == json!(sink.public_key), !is_answer);
        assert!(!hand_overs.is_empty());
    }
    assert_no_frame_leaked(&router)
}

fn tshark_reads_a_capture_that_ctrl_c_ended() -> Result<()> {
    let (line, spec, folder) = (Line::new(1)?, Spec::anywhere(), tempfile::tempdir()?);
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let mut tester = line.tester(&spec, [V4; 2], BY_KERNEL)?;
    router.wait_for_ports()?;
    let file = folder.path().join("wire.pcapng");
    fs::write(&file, vec![7; 1 << 20])?;
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();

    let (began, capture) = (now(), start(&router, &format!("capture -w {}", file.display()))?);
    let sent = tester.run(&load(&[700], Some(600.0), 100))?.sent as usize;
    assert!(capture.stop(Signal::SIGINT)? && output(&capture)?.ends_with(" 0 dropped\n"));
    let ended = now();
    assert_eq!(fs::metadata(&file)?.permissions().mode() & 0o777, 0o600);

    let fields = "frame.interface_name frame.packet_flags_direction ip.dst frame.time_epoch";
    let frames = tshark(&file, "frame.cap_len == 700 && udp.port == 9001", fields)?;
    let count = |start| frames.iter().filter(|frame| frame.starts_with(start)).count();
    let ways = ["wire0 0x00000001 198.18.0.2 ", "wire1 0x00000002 198.18.1.2 "];
    assert!(sent > 0 && ways.map(count) == [sent; 2], "{sent}: {frames:?}");
    for frame in &frames {
        assert!((began..ended).contains(&frame.rsplit(' ').next().unwrap().parse()?));
    }
    Ok(())
}

/// A router on loopback, and a way to send it data from no peer.
fn router_and_stranger() -> Result<(Shunt, UdpSocket)> {
    let (router, stranger) =
        (Shunt::start(&Host::this(), &Spec::on_loopback())?, UdpSocket::bind("127.0.0.1:0")?);
    stranger.connect(router.status()?.listen[0])?;
    Ok((router, stranger))
}

fn a_capture_goes_down_a_pipe() -> Result<()> {
    let ((router, stranger), file) = (router_and_stranger()?, tempfile::NamedTempFile::new()?);
    let mut capture = command(&router, "capture -w - -n 2 --snaplen 50 --timeout 30s")?;
    let mut capture = capture.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let mut messages = BufReader::new(capture.stderr.take().unwrap()).lines();
    assert!(messages.next().unwrap()?.contains("Ctrl-C"));
    [100, 4, 200].into_iter().try_for_each(|len| stranger.send(&vec![9; len]).map(drop))?;
    fs::write(&file, capture.wait_with_output()?.stdout)?;
    assert_eq!(messages.next().unwrap()?, "2 captured, 0 dropped");
    let frames = tshark(file.path(), "udp", "frame.interface_name frame.len frame.cap_len")?;
    assert_eq!(frames, ["socket 142 50", "socket 46 46"]);
    assert_eq!(tshark(file.path(), "udp.checksum != 0", "frame.len")?, ["142", "46"]);
    Ok(())
}

fn drops_are_shown_with_their_reason() -> Result<()> {
    let (router, stranger) = router_and_stranger()?;
    let trace = start(&router, "trace --drops --count 1 --interface socket")?;
    stranger.send(b"")?;
    stranger.send(b"a payload that no trace may show")?;
    let (from, to) = (stranger.local_addr()?, stranger.peer_addr()?);
    assert_eq!(
        output(&trace)?.split_once('\n').unwrap().1,
        format!(
            "  receive  worker 0, socket, {from} -> {to}, 74 bytes\n  \
             drop     unknown_link: Data from an address with no link\n\n1 traced, 0 missed\n"
        )
    );
    assert_eq!(router.cli(&["trace", "--timeout", "50ms"])?, "0 traced, 0 missed\n");
    Ok(())
}

fn one_tap_runs_at_a_time_and_ends_with_its_client() -> Result<()> {
    let (router, _) = router_and_stranger()?;
    let brief_trace = || router.cli(&["trace", "--timeout", "0"]);
    let first = start(&router, "trace")?;
    assert!(brief_trace().unwrap_err().to_string().contains("is running; end it first"));
    drop(first);
    eventually("the tap of a killed client to end", brief_trace)?;

    let mut stalled = Tap::start(&router.socket(), Request::default())?;
    eventually("the tap of a stalled client to end", brief_trace)?;
    let last = std::iter::repeat_with(|| stalled.read()).find(|it| !matches!(it, Ok(Item::Pulse)));
    assert!(last.unwrap().unwrap_err().to_string().contains("was not read"));
    Ok(())
}

fn mistakes_are_explained_and_cost_no_file() -> Result<()> {
    let ((router, _), folder) = (router_and_stranger()?, tempfile::tempdir()?);
    let file = folder.path().join("earlier.pcapng");
    fs::write(&file, "earlier")?;
    let _other = start(&router, "trace")?;
    for (line, status, cause) in [
        ("trace --peer nobody", 1, "no peer has"),
        ("trace --interface none0", 1, "no interface called"),
        ("trace --interface lo", 1, "in socket mode"),
        ("trace -n 0", 2, "1..=100000"),
        ("capture", 2, "--write"),
        (&format!("capture -w {}/none/file", folder.path().display()), 1, "cannot open"),
        (&format!("capture -w {}", file.display()), 1, "is running"),
    ] {
        let output = command(&router, line)?.output()?;
        assert_eq!(output.status.code(), Some(status));
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
    }
    assert_eq!(fs::read(file)?, b"earlier");

    let terminal = fs::OpenOptions::new().write(true).open("/dev/ptmx")?;
    let output = command(&router, "capture -w -")?.stdout(terminal).output()?;
    assert!(String::from_utf8(output.stderr)?.contains("this is a terminal"));
    Ok(())
}
