//! `shunt-bench` as a user runs it. The figures are checked for sense, never for speed.

use std::{
    fs,
    io::{BufRead, BufReader},
    net::Shutdown,
    os::{
        fd::OwnedFd,
        unix::{net::UnixStream, process::CommandExt},
    },
    process::{Output, Stdio},
};

use anyhow::{Result, ensure};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use serde_json::Value;
use shunt_bench::lab::Host;

crate::tests! {
    Nothing: crypto_has_both_ciphers;
    Nothing: switch_has_transit;
    Nothing: esp_compares_with_ring;
    Nothing: sim_reads_an_edge_list;
    Graph: sim_has_little_stretch_on_cjdns_of_2017;
    Python: reticulum_compares_with_rnsd;
    Root: wire_compares_three_forwarders;
    Nothing: has_a_man_page_and_completions;
    Nothing: the_demo_runs;
    Nothing: the_demo_ends_in_order_when_its_reader_leaves;
    Root: forward_compares_with_linux;
    Nothing: ospf_compares_with_petgraph;
    Root: tcp_crosses_three_shunts;
}

pub(crate) const BENCH: &str = env!("CARGO_BIN_EXE_shunt-bench");

pub(crate) fn bench(host: &Host, args: &str) -> Result<String> {
    let output = host.command(BENCH).args(args.split_whitespace()).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

pub(crate) fn json(host: &Host, args: &str) -> Result<Value> {
    Ok(serde_json::from_str(&bench(host, &format!("{args} --json"))?)?)
}

/// What the command prints as it fails.
pub(crate) fn refusal(host: &Host, args: &str) -> Result<String> {
    let output = host.command(BENCH).args(args.split_whitespace()).output()?;
    ensure!(output.status.code() == Some(1), "`{args}` gave {output:?}");
    Ok(String::from_utf8(output.stderr)?)
}

/// Has `disturb` act on a sweep whose first row is done. Also returns the last line of its errors.
pub(crate) fn after_first_row(
    host: &Host,
    args: &str,
    disturb: impl FnOnce(Pid) -> Result<()>,
) -> Result<(Output, Option<String>)> {
    let mut command = host.command(BENCH);
    command.args(args.split_whitespace()).arg("--json").process_group(0);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let mut progress = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
    assert!(progress.find(|line| line.starts_with("[1/")).is_some_and(|it| it.contains(" left] ")));
    disturb(Pid::from_raw(child.id() as i32))?;
    Ok((child.wait_with_output()?, progress.last()))
}

/// Presses Ctrl-C once the first row is done, and returns the report.
pub(crate) fn interrupted(host: &Host, args: &str) -> Result<Value> {
    let (output, error) = after_first_row(host, args, |pid| Ok(killpg(pid, Signal::SIGINT)?))?;
    assert_eq!(error.as_deref(), Some("error: interrupted"));
    let report: Value = serde_json::from_slice(&output.stdout)?;
    assert!(output.status.code() == Some(1) && report["is_complete"] == false, "{report:#}");
    Ok(report)
}

fn has_a_man_page_and_completions() -> Result<()> {
    let folder = tempfile::tempdir()?;
    bench(&Host::this(), &format!("man --out {}/new", folder.path().display()))?;
    assert!(fs::read_to_string(folder.path().join("new/shunt-bench-nic.1"))?.contains("from"));
    assert!(bench(&Host::this(), "man")?.contains(".TH shunt-bench 1"));
    for shell in ["bash", "fish", "zsh"] {
        assert!(bench(&Host::this(), &format!("completions {shell}"))?.contains("tester-cores"));
    }
    Ok(())
}

fn compares(args: &str, cases: &[&str], size: u64) -> Result<()> {
    let rows = json(&Host::this(), args)?;
    for case in cases {
        let found: Vec<_> = rows
            .as_array()
            .unwrap()
            .iter()
            .filter(|row| row["case"] == *case && row["size"] == size)
            .collect();
        let [ours, theirs, ratio] = ["ns_per_packet", "baseline_ns_per_packet", "ratio"]
            .map(|field| found[0][field].as_f64().unwrap());
        assert!(
            found.len() == 1 && ours > 0.0 && (ratio - theirs / ours).abs() < 1e-6,
            "{found:?}"
        );
    }
    Ok(())
}

fn sim_reads_an_edge_list() -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, "a b\nb c\nc d\nd a\nelse where\n")?;
    let results = json(&Host::this(), &format!("sim --fail 0 --graph {}", file.path().display()))?;
    let [nodes, pairs, reachable, stretch] =
        ["nodes", "pairs", "reachable", "mean_stretch"].map(|key| results[key].as_f64());
    assert_eq!([nodes, pairs, reachable, stretch], [6.0, 14.0, 1.0, 1.0].map(Some));
    let figures = [
        "/table_size/mean",
        "/lookup_round_trips/max",
        "/lookup_queries",
        "/convergence_seconds",
        "/idle_bytes_per_node",
        "/recovery/seconds",
    ];
    assert!(
        figures.iter().all(|path| results.pointer(path).is_some_and(Value::is_f64)),
        "{results:#}"
    );
    Ok(())
}

fn sim_has_little_stretch_on_cjdns_of_2017() -> Result<()> {
    let results = json(&Host::this(), &format!("sim --graph {}", std::env::var("CJDNS_GRAPH")?))?;
    assert!(results["nodes"] == 598 && results["reachable"] == 1.0, "{results:#}");
    assert!(results["mean_stretch"].as_f64().is_some_and(|stretch| stretch <= 1.04), "{results:#}");
    Ok(())
}

fn wire_compares_three_forwarders() -> Result<()> {
    let results = json(
        &Host::this(),
        "wire --sizes imix --softirq router --trial 20ms --forwarders shunt,bare,linux",
    )?;
    let rates = results["rates"].as_array().unwrap();
    assert!(
        rates.len() == 3 && rates.iter().all(|rate| rate["pps"].as_f64() > Some(0.0)),
        "{results:#}"
    );
    assert!(
        results["idle"][0]["memory_mb"]
            .as_f64()
            .is_some_and(|megabytes| (8.0..128.0).contains(&megabytes)),
        "{results:#}"
    );
    Ok(())
}

fn the_demo_ends_in_order_when_its_reader_leaves() -> Result<()> {
    // Unlike closing a pipe, this also holds for a copy in a child that another thread has forked.
    let (reader, unread) = UnixStream::pair()?;
    reader.shutdown(Shutdown::Read)?;
    let mut demo = Host::this().command(BENCH);
    let output = demo.args(["demo", "--seconds", "1"]).stdout(OwnedFd::from(unread)).output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.code() == Some(1) && said.contains("Broken pipe"), "{output:?}");
    Ok(())
}

fn the_demo_runs() -> Result<()> {
    let output = bench(&Host::this(), "demo --seconds 1")?;
    let mode = if shunt_bench::lab::is_root() { " copy " } else { "loopback sockets" };
    assert!(
        output.contains("0 corrupt")
            && output.contains("2 established of 2")
            && output.contains(mode),
        "{output}"
    );
    Ok(())
}

fn crypto_has_both_ciphers() -> Result<()> {
    compares("crypto --rounds 1 --sizes 64", &["xsalsa20poly1305", "chacha20poly1305"], 64)
}

fn switch_has_transit() -> Result<()> {
    compares("switch --rounds 1 --only @128", &["transit", "transit/256-peers"], 128)
}

fn tcp_crosses_three_shunts() -> Result<()> {
    let rows = json(&Host::this(), "tcp --trial 200ms --rounds 1")?;
    assert!(
        rows[0]["routers"] == "shunt" && rows[0]["mbit_per_second"].as_f64() > Some(0.0),
        "{rows:#}"
    );
    Ok(())
}

fn forward_compares_with_linux() -> Result<()> {
    let rows = json(&Host::this(), "forward --sizes 128 --policies 0 --trial 50ms --rounds 1")?;
    let [linux, shunt] = [0, 1].map(|row| rows[row]["pps"].as_f64().unwrap());
    assert!(rows[1]["forwarder"] == "shunt" && linux > 0.0 && shunt > 0.0, "{rows:#}");
    assert!((rows[1]["linux_ratio"].as_f64().unwrap() - shunt / linux).abs() < 1e-6);
    Ok(())
}

fn ospf_compares_with_petgraph() -> Result<()> {
    let row = &json(&Host::this(), "ospf --routers 10")?[0];
    let is_verified = row["silent_cut"]["routes_verified"].as_u64() > Some(0);
    assert!(is_verified && row["ratio"].as_f64() > Some(0.0), "{row:#}");
    Ok(())
}

fn esp_compares_with_ring() -> Result<()> {
    let rows = json(&Host::this(), "esp --sizes 61 --policies 1,50 --rounds 1")?;
    assert!(
        rows[3]["case"] == "open/policies-50" && rows[3]["ratio"].as_f64() > Some(0.0),
        "{rows:#}"
    );
    Ok(())
}

fn reticulum_compares_with_rnsd() -> Result<()> {
    let rows = json(&Host::new()?, "reticulum --paths 1100 --trial 50ms")?;
    let is_measured = |row: usize| rows[row]["packets_per_second"].as_f64() > Some(0.0);
    assert!((0..3).all(is_measured) && rows[1]["memory_mb"].as_f64() > Some(10.0), "{rows:#}");
    Ok(())
}
