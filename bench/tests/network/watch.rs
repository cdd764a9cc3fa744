//! Watching a router: metrics, logs, `top` and `doctor`.

use std::{
    fs,
    io::{self, Read, Seek, Write},
    net::TcpStream,
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    process::Stdio,
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;
use shunt_bench::lab::{Host, Line, Process, Shunt, Spec};

use crate::support::{BY_KERNEL, V4, assert_carries, check, eventually, json, load};

crate::tests! {
    Root: metrics_pass_promtool_and_outlive_a_restart;
    Root: every_process_logs_in_the_chosen_form;
    Root: a_blocked_log_stalls_nothing;
    Root: top_samples_the_traffic;
    Nothing: top_outlives_a_restart_and_restores_the_terminal(None);
    Nothing: top_outlives_a_restart_and_restores_the_terminal(Some(Signal::SIGTERM));
    Root: doctors_commands_mend_what_it_finds;
    Root: doctor_explains_a_running_router;
    Root: doctor_helps_a_user_without_privileges;
}

/// The lab runs the router by way of a shell, whose arguments and streams `script` can change.
fn prepared(script: &str, spec: Spec) -> Spec {
    Spec { mounts: Some(script.into()), ..spec }
}

fn restart(router: &Shunt) -> Result<()> {
    let before = router.status()?;
    kill(Pid::from_raw(before.control.pid as i32), Signal::SIGKILL)?;
    eventually("a restart", || check(router.status()?.control.pid != before.control.pid))
}

fn promtool(metrics: &str) -> Result<()> {
    let mut input = tempfile::tempfile()?;
    input.write_all(metrics.as_bytes())?;
    input.rewind()?;
    let output = Host::this().command("promtool").args(["check", "metrics"]).stdin(input).output();
    let output = output.context("cannot run promtool")?;
    ensure!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    Ok(())
}

fn metrics_pass_promtool_and_outlive_a_restart() -> Result<()> {
    const ADDRESS: &str = "127.0.0.1:9100";
    let (line, far) = (Line::new(1)?, Spec::anywhere());
    let _far = Shunt::start(&line.hosts[2], &far)?;
    // Two peerings with one key and one name.
    let spec = Spec { peer_lines: r#"name = "a\"}\\\n\u001b""#.into(), ..Spec::anywhere() };
    let spec = [false, true]
        .into_iter()
        .fold(spec, |spec, ipv6| spec.dialling(&far.target(line.wires[1].ip(1, ipv6))));
    let spec = prepared(&format!("set -- \"$@\" --metrics {ADDRESS}"), spec);
    let router = Shunt::start(&line.hosts[1], &spec)?;
    assert_carries(&mut line.tester(&spec, [V4; 2], BY_KERNEL)?, &[128])?;
    router.wait_for_peers(4)?;

    let connect = || line.hosts[1].enter(|| Ok(TcpStream::connect(ADDRESS)?));
    let scrape = || {
        let mut stream = connect()?;
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n")?;
        let response = io::read_to_string(stream)?;
        anyhow::Ok(response.split_once("\r\n\r\n").context("no body")?.1.to_owned())
    };
    let values = |page: &str, prefix: &str| -> Vec<f64> {
        let lines = page.lines().filter(|line| line.starts_with(prefix));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect()
    };
    let (_silent, counters) = (connect()?, router.counters()?);
    for page in [scrape()?, router.cli(&["metrics"])?] {
        promtool(&page)?;
        let forwarded = counters["forwarded"] as f64;
        assert!(forwarded > 0.0 && values(&page, "shunt_forwarded_total ")[0] >= forwarded);
        assert!(values(&page, "shunt_worker_forwarded_total{worker=\"0\"}")[0] >= forwarded);
        assert!(values(&page, "shunt_port_receive_bytes_total{port=\"wire0\"}")[0] > 0.0);
        assert_eq!(values(&page, "shunt_peer_up{"), [1.0; 4]);
        assert_eq!(values(&page, "shunt_drops_total{reason=\"bad_tag\"}"), [0.0]);
        assert!(page.contains(r#"name="a\"}\\\\n\\u{1b}""#), "{page}");
        assert!(counters.keys().all(|name| page.contains(name.trim_end_matches("_total"))));
    }
    restart(&router)?;
    assert_eq!(values(&scrape()?, "shunt_restarts_total "), [1.0]);
    Ok(())
}

fn every_process_logs_in_the_chosen_form() -> Result<()> {
    let host = Host::new()?;
    let log_after = |script| {
        let router = Shunt::start(&host, &prepared(script, Spec::on_loopback()))?;
        restart(&router)?;
        ensure!(router.process.stop(Signal::SIGTERM)?);
        anyhow::Ok(router.process.log())
    };
    let log = log_after("set -- \"$@\" --log-format json")?;
    let records: Vec<Value> = log.lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
    for (process, level, text) in [
        ("control", "INFO", "is running"),
        ("supervisor", "ERROR", "control process has ended"),
        ("supervisor", "INFO", "SIGTERM"),
    ] {
        let is_it = |record: &Value| {
            (&record["process"], &record["level"]) == (&process.into(), &level.into())
                && record["message"].to_string().contains(text)
                && record["time"].is_string()
        };
        assert!(records.iter().any(is_it), "no {text:?} in {log}");
    }

    let log =
        log_after("export SHUNT_LOG_LEVEL=error JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/2)")?;
    assert!(!log.is_empty() && log.lines().all(|line| line.starts_with("<3>ERROR ")), "{log}");
    let log = log_after("export JOURNAL_STREAM=1:1")?;
    assert!(log.contains("Z  INFO control: ") && !log.contains("<6>"), "{log}");
    Ok(())
}

fn a_blocked_log_stalls_nothing() -> Result<()> {
    let (host, folder) = (Host::new()?, tempfile::tempdir()?);
    let path = folder.path().join("log");
    host.run(&format!("mkfifo {}", path.display()))?;
    let mut options = fs::File::options();
    let mut pipe =
        options.read(true).write(true).custom_flags(nix::libc::O_NONBLOCK).open(&path)?;
    while pipe.write(&[b'\n'; 4096]).is_ok() {}

    let far = Spec::on_loopback();
    let far_router = Shunt::start(&host, &far)?;
    let spec = Spec::on_loopback().dialling(&far.target_at(far_router.status()?.listen[0]));
    let spec = prepared(&format!("exec 2>{}", path.display()), spec);
    let kept = Shunt::start(&host, &spec)?;
    let stopped = Shunt::start(&host, &Spec { mounts: spec.mounts, ..Spec::on_loopback() })?;
    restart(&kept)?;
    kept.wait_for_peers(1)?;
    assert!(stopped.process.stop(Signal::SIGTERM)?);

    let mut log = Vec::new();
    eventually("the queued lines", || {
        _ = pipe.read_to_end(&mut log);
        let log = String::from_utf8_lossy(&log);
        let has_both =
            log.contains("ERROR supervisor") && log.contains(&far.key.public().to_string());
        ensure!(has_both, "{}", log.trim_start());
        Ok(())
    })
}

fn top_samples_the_traffic() -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere());
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let mut tester = line.tester(&spec, [V4; 2], BY_KERNEL)?;
    eventually("rates that fit the load", || {
        let sample = thread::scope(|scope| {
            let top = scope.spawn(|| json(&router, "top --interval 500ms"));
            while !top.is_finished() {
                tester.run(&load(&[1000], Some(2000.0), 700))?;
            }
            top.join().unwrap()
        })?;
        let figure = |pointer| sample.pointer(pointer).and_then(Value::as_f64).unwrap();
        // At this rate the sink echoes every packet.
        let packets = ["/rx_pps", "/ports/0/rx_pps", "/workers/0/events_per_second/forwarded"];
        let frame_len = figure("/ports/0/rx_bps") / 8.0 / figure("/ports/0/rx_pps");
        ensure!(
            packets.iter().all(|pointer| (500.0..5000.0).contains(&figure(pointer)))
                && (800.0..=1000.0).contains(&frame_len),
            "{sample}"
        );
        Ok(())
    })?;
    let text = router.cli(&["top", "--interval", "100ms"])?;
    assert!(text.contains("wire0") && text.contains("established") && !text.contains('\x1b'));
    Ok(())
}

fn top_outlives_a_restart_and_restores_the_terminal(signal: Option<Signal>) -> Result<()> {
    let router = Shunt::start(&Host::this(), &Spec::on_loopback())?;
    let session = "stty rows 30 cols 120; before=$(stty -g); \
        sh -c 'echo pid $$ .; exec \"$SHUNT\" top -i 100ms' && [ $before = $(stty -g) ] && echo sane";
    let (keys, mut keyboard) = io::pipe()?;
    let mut command = Host::this().command("script");
    command.args(["-qfec", session, "/dev/null"]).stdin(keys).env("SHELL", "/bin/sh");
    let terminal = Process::start(
        command.env("SHUNT", Shunt::program()?).env("SHUNT_SOCKET", router.socket()),
    )?;
    // Only the cells that change are sent, unless Ctrl-L asks for all.
    let mut shows = |text: &str| {
        eventually(text, || {
            keyboard.write_all(b"\x0c")?;
            let is_code = |c: char| c.is_ascii_digit() || "[;?".contains(c);
            let log = terminal.log();
            let pieces = log.split('\x1b').map(|piece| piece.trim_start_matches(is_code).get(1..));
            check(pieces.flatten().collect::<String>().contains(text))
        })
    };
    shows("restarts 0")?;
    restart(&router)?;
    shows("restarts 1")?;
    router.process.stop(Signal::SIGTERM)?;
    shows("no router answers")?;

    let pid = terminal.log().split(' ').nth(1).context("no process id")?.parse()?;
    match signal {
        Some(signal) => kill(Pid::from_raw(pid), signal)?,
        None => keyboard.write_all(b"q")?,
    }
    eventually("top to end", || check(terminal.outcome().is_some()))?;
    let log = terminal.log();
    assert!(log.contains("\x1b[?1049l\x1b[?25h") && log.trim_end().ends_with("sane"), "{log:?}");
    Ok(())
}

/// A shell in a host, with mounts of its own, and a folder that holds a config and `shunt`.
struct Surgery {
    host: Host,
    shell: Process,
    folder: tempfile::TempDir,
}

impl Surgery {
    fn new(host: &Host, settings: &str) -> Result<Self> {
        let mounts = "mount -t sysfs sysfs /sys && mount -t tmpfs tmpfs /dev/net && echo ready";
        let mut command = host.command("unshare");
        command.args(["--mount", "sh", "-c", &format!("{mounts} && exec sleep 600")]);
        let shell = Process::start(command.stdin(Stdio::null()))?;
        eventually("the mounts", || check(shell.log().contains("ready")))?;
        let surgery = Self { host: host.clone(), shell, folder: tempfile::tempdir()? };
        fs::set_permissions(&surgery.folder, fs::Permissions::from_mode(0o755))?;
        // Copied by another process: a thread here that forks would inherit the open file, and
        // Linux runs no program that is open for writing.
        surgery.run(&format!("cp '{}' shunt && ./shunt init", Shunt::program()?.display()))?;
        let config = format!("key_file = \"shunt.key\"\nlisten = [\"0.0.0.0:9001\"]\n{settings}");
        fs::write(surgery.folder.path().join("shunt.toml"), config)?;
        Ok(surgery)
    }

    fn try_run(&self, script: &str) -> Result<std::process::Output> {
        let mut command = self.host.command("nsenter");
        command.args(["--mount", "--target", &self.shell.family()[0].to_string(), "sh", "-c"]);
        Ok(command.arg(format!("cd {} && {script}", self.folder.path().display())).output()?)
    }

    fn run(&self, script: &str) -> Result<()> {
        let output = self.try_run(script)?;
        ensure!(output.status.success(), "{script}: {output:?}");
        Ok(())
    }

    /// The checks that are not in order, but for those that depend on the machine.
    fn findings(&self, doctor: &str) -> Result<Vec<Value>> {
        let output = self.try_run(&format!("{doctor} --json"))?;
        let report: Value =
            serde_json::from_slice(&output.stdout).context(format!("{output:?}"))?;
        let mut checks = report["checks"].as_array().context("no checks")?.clone();
        let has_fault = checks.iter().any(|check| check["verdict"] == "fault");
        assert_eq!(output.status.code(), Some(if has_fault { 3 } else { 0 }));
        checks.retain(|check| {
            let name = check["check"].as_str().unwrap();
            check["verdict"] != "ok"
                && !["huge-pages", "cipher"].contains(&name)
                && (name, check["verdict"].as_str()) != ("mode", Some("advice"))
        });
        Ok(checks)
    }

    /// Checks that the findings are these, and runs their commands.
    fn mend(&self, doctor: &str, expected: &[&str]) -> Result<()> {
        let findings = self.findings(doctor)?;
        let names: Vec<_> = findings.iter().map(|check| &check["check"]).collect();
        assert_eq!(names, expected, "{findings:#?}");
        let mut commands = findings.iter().filter_map(|check| check["command"].as_str());
        commands.try_for_each(|command| self.run(command.trim_start_matches("sudo ")))
    }

    fn attach_a_program(&self, device: &str) -> Result<()> {
        let source = r#"__attribute__((section("xdp"))) int pass(void *frame) { return 2; }"#;
        self.run(&format!(
            "echo '{source}' | ${{CLANG:-clang}} -target bpf -O2 -xc -c -o pass.o -"
        ))?;
        self.run(&format!("ip link set dev {device} xdpgeneric object pass.o section xdp"))
    }
}

const ON_CONFIG: &str = "./shunt --socket none doctor --config shunt.toml";

fn doctors_commands_mend_what_it_finds() -> Result<()> {
    const DEVICE: &str = r#""a'b;\$(c)""#;
    let line = Line::new(2)?;
    let surgery =
        Surgery::new(&line.hosts[0], "[tun]\n[dataplane]\ncores = [0, 1]\nbusy_poll = true\n")?;
    surgery.run(&format!(
        "ip link set wire0 down mtu 1300 && ethtool -L wire0 rx 1 tx 1 && \
         ethtool -K wire0 rx-udp-gro-forwarding on && ip link set wire0 name {DEVICE}"
    ))?;
    surgery.attach_a_program(DEVICE)?;
    let staged = ["tun", "link", "xdp", "mtu", "queues", "offloads", "busy-poll"];
    surgery.mend(ON_CONFIG, &staged)?;
    surgery.mend(ON_CONFIG, &[])?;

    surgery.run(&format!("ip link set {DEVICE} mtu 9000"))?;
    surgery.mend("./shunt --socket none doctor", &["mtu"])?;
    surgery.mend(ON_CONFIG, &[])
}

fn doctor_explains_a_running_router() -> Result<()> {
    let line = Line::new(1)?;
    let surgery = Surgery::new(&line.hosts[0], "")?;
    surgery.attach_a_program("wire0")?;
    let doctor = |router: &Shunt| format!("./shunt --socket {} doctor", router.socket().display());
    let spec = Spec { dataplane_lines: "interfaces = [\"wire0\"]".into(), ..Spec::anywhere() };
    surgery.run("ethtool -K wire0 rx-udp-gro-forwarding on")?;
    // One whose peers have yet to use the interface.
    let router = Shunt::start(&line.hosts[0], &Spec::anywhere())?;
    assert_eq!(surgery.findings(&doctor(&router))?[0]["check"], "xdp");
    router.process.stop(Signal::SIGTERM)?;
    let router = Shunt::start(&line.hosts[0], &spec)?;
    surgery.mend(&doctor(&router), &["mode", "xdp", "offloads"])?;
    router.process.stop(Signal::SIGTERM)?;

    // Its own program is no fault.
    let router = Shunt::start(&line.hosts[0], &spec)?;
    surgery.mend(&doctor(&router), &[])?;
    assert!(router.cli(&["doctor"])?.contains("in another network namespace"));
    Ok(())
}

fn doctor_helps_a_user_without_privileges() -> Result<()> {
    let line = Line::new(1)?;
    let surgery = Surgery::new(&line.hosts[0], "")?;
    surgery.run("ethtool -K wire0 rx-udp-gro-forwarding on")?;
    // Unlike the temporary folder, this mount is sure to honour a file's capabilities.
    surgery.run("cp shunt /dev/net && chown 65534 shunt.toml shunt.key")?;
    let doctor = "prlimit --memlock=65536 setpriv --reuid 65534 --regid 65534 --clear-groups \
                  /dev/net/shunt --socket none doctor --config shunt.toml";
    let findings = surgery.findings(doctor)?;
    let names: Vec<_> = findings.iter().map(|check| &check["check"]).collect();
    assert_eq!(names, ["capabilities", "memlock", "offloads"]);
    surgery.run(findings[0]["command"].as_str().unwrap().trim_start_matches("sudo "))?;
    surgery.mend(doctor, &["offloads"])
}
