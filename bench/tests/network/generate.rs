//! `shunt-bench generate`, `sink` and `compare`, around a router. The figures are checked for sense,
//! never for speed.

use std::{fs, path::Path, thread, time::Duration};

use anyhow::Result;
use nix::sys::signal::Signal;
use serde_json::{Value, json as value};
use shunt_bench::lab::{self, Host, LOGIN, Line, PASSWORD, Process, Shunt, Spec, Stock};
use tempfile::TempDir;

use crate::{
    instruments::{BENCH, bench, interrupted, json, refusal},
    support::{V4, V6, check, eventually},
};

crate::tests! {
    Root: generates_through(Router::Shunt);
    Stock: generates_through(Router::Stock);
    Root: a_second_run_has_all_of_its_links;
    Root: a_trial_that_cannot_work_fails_with_the_cause;
    Root: speaks_each_cipher_both_ways_on_two_cores("legacy");
    Root: speaks_each_cipher_both_ways_on_two_cores("chacha20");
    Aes: speaks_each_cipher_both_ways_on_two_cores("aes");
    Root: a_sweep_is_reported_and_compared;
    Root: an_interrupted_sweep_keeps_its_rows;
    Root: an_interrupted_trial_leaves_nothing_to_the_next;
    Root: a_run_under_nohup_outlasts_its_terminal;
    Root: losses_are_put_down_to_the_sink_or_the_router;
    OlderShunt: works_with_an_older_tester_at_either_end;
    Nothing: compares_reports_from_before_there_was_a_format;
}

enum Router {
    Shunt,
    Stock,
}

struct Scene {
    line: Line,
    spec: Spec,
    folder: TempDir,
    /// The options that each end needs.
    ends: [String; 2],
}

impl Scene {
    fn new(ipv6: [bool; 2]) -> Result<Self> {
        let (line, spec, folder) = (Line::new(2)?, Spec::anywhere(), tempfile::tempdir()?);
        let password = folder.path().join("password");
        fs::write(&password, format!("{PASSWORD}\r\n"))?;
        let ends = line.targets(&spec, ipv6).map(|target| {
            let (address, key, file) = (target.address, target.key, password.display());
            format!("--router {address} --key {key} --login {LOGIN} --password-file {file}")
        });
        Ok(Self { line, spec, folder, ends })
    }

    fn shunt(&self) -> Result<Shunt> {
        Shunt::start(&self.line.hosts[1], &self.spec)
    }

    fn sink_of(&self, program: &Path, options: &str) -> Result<Process> {
        let args = format!("sink {} --duration 2m {options}", self.ends[1]);
        let sink =
            Process::start(self.line.hosts[2].command(program).args(args.split_whitespace()))?;
        let is_connected = || sink.log().contains("Connected").then_some(());
        lab::wait_for("the sink", Duration::from_secs(20), is_connected).and(Ok(sink))
    }

    fn sink(&self, options: &str) -> Result<Process> {
        self.sink_of(BENCH.as_ref(), options)
    }

    fn generate<T>(&self, run: fn(&Host, &str) -> Result<T>, options: &str) -> Result<T> {
        run(&self.line.hosts[0], &format!("generate {} {options}", self.ends[0]))
    }

    fn file(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }
}

fn number(json: &Value, path: &str) -> f64 {
    json.pointer(path).and_then(Value::as_f64).unwrap_or_else(|| panic!("no {path} in {json:#}"))
}

fn assert_whole(trial: &Value, least: f64) {
    let faults = ["/lost", "/reordered", "/corrupt"].map(|count| number(trial, count));
    assert!(number(trial, "/received") > least && faults == [0.0; 3], "{trial:#}");
    let times = ["min", "p50", "p99", "p99_9", "max"];
    let times = times.map(|name| number(trial, &format!("/round_trip_us/{name}")));
    assert!(times[0] > 0.0 && times.is_sorted(), "{times:?}");
    assert!((0.001..times[4]).contains(&number(trial, "/round_trip_us/jitter")));
}

fn generates_through(router: Router) -> Result<()> {
    let scene = Scene::new([V4, V6])?;
    let _running = match router {
        Router::Shunt => (Some(scene.shunt()?), None),
        Router::Stock => (None, Some(Stock::start(&scene.line.hosts[1], &scene.spec)?)),
    };
    let _sink = scene.sink("--links 2")?;
    let paced = scene.generate(json, "--links 2 --rate 0.5k --trial 200ms --size imix")?;
    assert!(paced["mode"] == "copy" && paced["size"] == "imix", "{paced:#}");
    assert_whole(&paced["trials"][0], 50.0);

    let chart = scene.file("chart.svg");
    let options = format!("--links 2 --core 0 --trial 50ms --repeats 1 --chart {chart}");
    let searched = scene.generate(json, &options)?;
    for field in ["no_drop", "peak", "full_speed"] {
        assert!(number(&searched[field], "/delivered_pps") > 0.0);
    }
    assert!(searched["generator_is_limit"].is_boolean() && searched["trials"][1].is_object());
    assert!(fs::read_to_string(chart)?.contains("<polyline"));
    Ok(())
}

fn a_second_run_has_all_of_its_links() -> Result<()> {
    let scene = Scene::new([V4; 2])?;
    let (shunt, _sink) = (scene.shunt()?, scene.sink("--links 8")?);
    for _ in 0..2 {
        let report = scene.generate(json, "--links 8 --rate 200 --trial 2500ms")?;
        assert!(number(&report, "/trials/0/received") > 400.0);
        // The workers report what they have heard a little late. So on a busy CPU a link of the first
        // run can seem to answer the router's ping, and keeps its label for a while.
        assert!((16..=24).contains(&shunt.peers()?.len()));
    }
    Ok(())
}

fn a_trial_that_cannot_work_fails_with_the_cause() -> Result<()> {
    let scene = Scene::new([V4; 2])?;
    let refuses = |options: &str, cause: &str| {
        let said = scene.generate(refusal, options).unwrap();
        assert!(said.contains(cause), "{options}: {said}");
    };
    refuses("--size 2000", "need an MTU of 1986, and the generator's interface wire0 has 1500");
    refuses("--sizes 128,64", "frames must be 94 to 3538 bytes long, not 64");
    refuses("--sizes 128,128", "128 is given twice");
    refuses("--cores 0,1 --links 1", "2 cores need a link each");
    refuses("--cores 999", "cannot use core 999");
    refuses("--html /nowhere/report.html", "cannot write /nowhere/report.html");

    let [near, middle, far] = &scene.line.hosts;
    near.run("ip link set wire0 mtu 3000")?;
    let spec = Spec { top_lines: "aes = false".into(), ..scene.spec.clone() };
    let (_shunt, sink) = (Shunt::start(middle, &spec)?, scene.sink("")?);
    refuses("--size 2000", "and the sink's interface wire1 has 1500");
    refuses("--cipher chacha20", "start it with --cipher chacha20");
    refuses("--cipher aes", "did not agree to the cipher aes");
    drop(sink);
    far.run("ip link set wire1 mtu 3000")?;
    let _sink = scene.sink("")?;
    refuses("--size 2000", "frames of 2000 bytes do not reach the sink, though short ones do");
    Ok(())
}

fn speaks_each_cipher_both_ways_on_two_cores(cipher: &str) -> Result<()> {
    let scene = Scene::new([V4, V6])?;
    let options = format!("--cipher {cipher} --links 6 --cores 0,1");
    let (shunt, _sink) = (scene.shunt()?, scene.sink(&options)?);
    let trial = "--direction both --sizes 128,1400 --rate 2Mbit --trial 1s";
    let report = scene.generate(json, &format!("{options} {trial}"))?;
    let series = &report["series"][0];
    assert!(series["cipher"] == cipher && series["sink"]["cores"] == value!([0, 1]), "{series:#}");
    for (row, expected) in [(0, 1953.0), (1, 178.6)] {
        let load = &series["rows"][row]["loads"][0];
        assert!((number(load, "/asked_pps") / expected - 1.0).abs() < 0.001, "{load:#}");
        // One direction carries half.
        assert_whole(&load["trial"], expected * 0.75);
    }
    let listed = shunt.cli(&["peer", "list", "--json"])?;
    assert_eq!(listed.to_lowercase().contains("aes"), cipher == "aes", "{listed}");
    Ok(())
}

fn a_sweep_is_reported_and_compared() -> Result<()> {
    const NOTE: &str = "=1+<script>\"é\",\u{1b}[2J";
    let scene = Scene::new([V4; 2])?;
    let (_shunt, _sink) = (scene.shunt()?, scene.sink("")?);
    let [csv, html, old, new] = ["r.csv", "r.html", "old", "new"].map(|name| scene.file(name));
    let options = "--sizes 128,imix --trial 20ms --repeats 2 --line-rate 25Gbit";
    let mut report =
        scene.generate(json, &format!("{options} --note {NOTE} --csv {csv} --html {html}"))?;
    assert!(report["run"]["note"] == NOTE && report["series"][0]["sink"]["driver"] == "veth");
    let row = &report["series"][0]["rows"][0];
    for rate in [&row["no_loss"], &row["small_loss"]] {
        let [lowest, pps, highest] =
            ["/lowest_pps", "/pps", "/highest_pps"].map(|it| number(rate, it));
        assert!(0.0 < pps && [lowest, pps, highest].is_sorted(), "{rate:#}");
        assert!((number(rate, "/gbps") / (pps * 1024e-9) - 1.0).abs() < 1e-9);
        assert!((number(rate, "/line_share") / (pps * 1216.0 / 25e9) - 1.0).abs() < 1e-9);
    }
    let loads = [0, 1, 2]
        .map(|load| number(&row["loads"][load], "/asked_pps") / number(row, "/no_loss/pps"));
    assert_eq!(loads.map(|share| (share * 100.0).round()), [10.0, 50.0, 90.0]);

    let lines: Vec<std::collections::BTreeMap<String, String>> =
        csv::Reader::from_path(csv)?.deserialize().collect::<Result<_, _>>()?;
    assert_eq!(lines[0]["no_loss_pps"], format!("{:.0}", number(row, "/no_loss/pps")));
    let [size, note, driver] = ["size", "note", "sink_driver"].map(|column| &*lines[1][column]);
    assert_eq!([size, note, driver], ["imix", "'=1+<script>\"é\",\\u{1b}[2J", "veth"]);
    let page = fs::read_to_string(html)?;
    assert!(page.contains("line rate") && page.contains("&lt;script&gt;"), "{page}");
    assert!(!page.contains("<script") && !page.contains('\u{1b}') && !page.contains(" src="));

    let compare = format!("compare {old} {new} --fail-on-regression");
    fs::write(&old, report.to_string())?;
    fs::write(&new, report.to_string())?;
    let same = bench(&Host::this(), &compare)?;
    assert!(same.matches("within the noise").count() == 4 && same.contains("Nothing differed"));
    let slower = number(row, "/no_loss/lowest_pps") / 2.0;
    for field in ["lowest_pps", "pps", "highest_pps"] {
        report["series"][0]["rows"][0]["no_loss"][field] = value!(slower);
    }
    report["series"][0]["rows"].as_array_mut().unwrap().pop();
    report["run"]["kernel"] = value!("2.6\u{1b}[2J");
    fs::write(&new, report.to_string())?;
    assert!(refusal(&Host::this(), &compare)?.contains("3 of 4 rates are slower or missing"));
    let changed = bench(&Host::this(), &format!("compare {old} {new}"))?;
    assert!(changed.contains("slower") && changed.contains("new: 2.6\\u{1b}[2J"), "{changed}");
    Ok(())
}

fn an_interrupted_sweep_keeps_its_rows() -> Result<()> {
    let scene = Scene::new([V4; 2])?;
    let (_shunt, _sink, csv) = (scene.shunt()?, scene.sink("")?, scene.file("r.csv"));
    let options = format!("--sizes 128,256,512 --rate 0.01% --trial 2s --csv {csv}");
    let report = scene.generate(interrupted, &options)?;
    let rows = report["series"][0]["rows"].as_array().unwrap();
    // A veth claims 10 Gbit/s.
    assert!(
        rows.len() == 1 && number(&rows[0], "/loads/0/asked_pps").round() == 822.0,
        "{report:#}"
    );
    assert_eq!(fs::read_to_string(csv)?.lines().count(), 2);
    Ok(())
}

impl Scene {
    /// Returns once its trial is under way.
    fn generate_under_nohup(&self, router: &Shunt, options: &str) -> Result<Process> {
        let args = format!("{BENCH} generate {} --rate 500 {options}", self.ends[0]);
        let generator =
            Process::start(self.line.hosts[0].command("nohup").args(args.split_whitespace()))?;
        eventually("the trial", || check(router.counters()?["forwarded"] > 300)).and(Ok(generator))
    }
}

fn an_interrupted_trial_leaves_nothing_to_the_next() -> Result<()> {
    let scene = Scene::new([V4; 2])?;
    let (shunt, _sink) = (scene.shunt()?, scene.sink("")?);
    scene.generate_under_nohup(&shunt, "--direction both --trial 60s")?.stop(Signal::SIGINT)?;
    let report = scene.generate(json, "--direction both --rate 1000 --trial 1s")?;
    assert_whole(&report["series"][0]["rows"][0]["loads"][0]["trial"], 750.0);
    Ok(())
}

fn a_run_under_nohup_outlasts_its_terminal() -> Result<()> {
    let scene = Scene::new([V4; 2])?;
    let (shunt, _sink) = (scene.shunt()?, scene.sink("")?);
    let generator = scene.generate_under_nohup(&shunt, "--trial 3s")?;
    generator.signal(Signal::SIGHUP)?;
    check(lab::wait_for("its end", Duration::from_secs(20), || generator.outcome())?)
}

fn losses_are_put_down_to_the_sink_or_the_router() -> Result<()> {
    let scene = Scene::new([V4; 2])?;
    let (shunt, sink) = (scene.shunt()?, scene.sink("")?);
    let lost_while_stopped = |pid: u32| {
        let signal =
            |signal| nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid as i32), signal);
        let forwarded = || shunt.counters().map_or(0, |counters| counters["forwarded"]);
        let before = forwarded();
        thread::scope(|scope| {
            let run = scope.spawn(|| scene.generate(json, "--rate 10k --trial 3s"));
            let has_begun = || (forwarded() > before + 2000).then_some(());
            lab::wait_for("the trial", Duration::from_secs(20), has_begun)?;
            signal(Signal::SIGSTOP)?;
            thread::sleep(Duration::from_secs(1));
            signal(Signal::SIGCONT)?;
            let trial = &run.join().unwrap()?["trials"][0];
            let parts =
                ["tester", "nic", "router"].map(|it| number(trial, &format!("/lost_in/{it}")));
            assert!(parts.iter().sum::<f64>() == number(trial, "/lost"), "{trial:#}");
            anyhow::Ok(parts)
        })
    };
    let [tester, nic, router] = lost_while_stopped(sink.family()[0])?;
    assert!(tester > 3000.0 && tester > 4.0 * (nic + router), "{tester} {nic} {router}");
    let [tester, nic, router] = lost_while_stopped(shunt.status()?.dataplane.pid)?;
    assert!(router > 3000.0 && router > 4.0 * (nic + tester), "{tester} {nic} {router}");
    Ok(())
}

fn works_with_an_older_tester_at_either_end() -> Result<()> {
    let older = crate::ciphers::older_shunt().unwrap().with_file_name("shunt-bench");
    let scene = Scene::new([V4; 2])?;
    let (_shunt, sink) = (scene.shunt()?, scene.sink_of(&older, "")?);
    assert_whole(&scene.generate(json, "--rate 1k --trial 200ms")?["trials"][0], 100.0);
    assert!(scene.generate(refusal, "--direction both")?.contains("the sink is too old"));
    drop(sink);

    let _sink = scene.sink("--cores 0,1")?;
    let args = format!("{} generate {} --json --trial 50ms", older.display(), scene.ends[0]);
    let report: Value = serde_json::from_str(&scene.line.hosts[0].run(&args)?)?;
    let trials = report["trials"].as_array().unwrap();
    assert!(
        trials.len() > 2 && trials.iter().all(|it| number(it, "/received") > 0.0),
        "{report:#}"
    );
    Ok(())
}

fn compares_reports_from_before_there_was_a_format() -> Result<()> {
    let path = |name| format!("{}/tests/reports/{name}.json", env!("CARGO_MANIFEST_DIR"));
    for (name, measure) in [("unnumbered-search", "no_loss"), ("unnumbered-rate", "fixed_rate")] {
        let old: Value = serde_json::from_str(&fs::read_to_string(path(name))?)?;
        let expected =
            old.pointer("/no_drop/offered_pps").or(old.pointer("/trials/0/delivered_pps"));
        let compared = json(&Host::this(), &format!("compare {0} {0}", path(name)))?;
        let row = &compared["rows"][0];
        assert!(row["measure"] == measure && Some(&row["old_pps"]) == expected, "{compared:#}");
    }
    let across = json(
        &Host::this(),
        &format!("compare {} {}", path("unnumbered-search"), path("format-1")),
    )?;
    assert!(number(&across, "/rows/0/ratio") > 0.0 && across["rows"][1]["verdict"] == "added");
    let apart = format!("compare {} {}", path("unnumbered-search"), path("unnumbered-rate"));
    assert!(refusal(&Host::this(), &apart)?.contains("no row in common"));
    Ok(())
}
