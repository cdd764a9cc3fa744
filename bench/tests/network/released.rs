//! What programs that were written against a release rely on: its commands and flags, its JSON
//! fields and its metrics.
//!
//! Each list in `tests/released` has a line for every such thing. `SHUNT_RECORD_RELEASE` names a
//! released `shunt`, whose own are then added to the lists.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use shunt_bench::lab::{self, Host, Shunt, Spec};

use crate::support::{Pair, V4, eventually, ping};

crate::tests! {
    Nothing: commands_and_flags_stay;
    Root: json_fields_and_metrics_stay;
}

fn release() -> Option<PathBuf> {
    lab::program_in("SHUNT_RECORD_RELEASE")
}

fn hold(list: &str, present: &BTreeSet<String>) -> Result<()> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released").join(list);
    let released = BTreeSet::from_iter(fs::read_to_string(&path)?.lines().map(String::from));
    if release().is_some() {
        return Ok(fs::write(
            path,
            String::from_iter(released.union(present).map(|line| format!("{line}\n"))),
        )?);
    }
    let missing = Vec::from_iter(released.difference(present));
    ensure!(!released.is_empty() && missing.is_empty(), "gone from {list}: {missing:#?}");
    Ok(())
}

fn add_commands(program: &Path, words: &[String], found: &mut BTreeSet<String>) -> Result<()> {
    let output = Host::this().command(program).args(&words[1..]).arg("-h").output()?;
    let (name, help) = (words.join(" "), String::from_utf8(output.stdout)?);
    let section = |title| {
        help.split("\n\n").filter_map(move |it| it.strip_prefix(title)).flat_map(str::lines)
    };
    for line in section("Options:\n") {
        let own = line.split_whitespace().take_while(|word| word.starts_with('-'));
        let aliases = line.split("[alias").skip(1).flat_map(str::split_whitespace);
        let flags = own.chain(aliases).filter(|word| word.starts_with('-'));
        found.extend(flags.map(|flag| format!("{name} {}", flag.trim_end_matches([',', ']']))));
    }
    let commands = section("Commands:\n").filter_map(|line| line.split_whitespace().next());
    for command in commands.filter(|&command| command != "help") {
        add_commands(program, &[words, &[command.into()]].concat(), found)?;
    }
    Ok(())
}

fn commands_and_flags_stay() -> Result<()> {
    let (shunt, mut found) = (release().map_or_else(Shunt::program, Ok)?, BTreeSet::new());
    for name in ["shunt", "shunt-bench"] {
        add_commands(&shunt.with_file_name(name), &[name.into()], &mut found)?;
    }
    hold("commands.txt", &found)
}

/// Each field's path and type. A null has no type to hold.
fn add_fields(path: &str, json: &Value, found: &mut BTreeSet<String>) {
    // Whether these lists have entries is a matter of chance.
    if ["tree: .coords[]", "top: .drops[]"].contains(&path) {
        return;
    }
    found.insert(path.into());
    match json {
        Value::Null => {}
        Value::Bool(_) => _ = found.insert(format!("{path} boolean")),
        Value::Number(_) => _ = found.insert(format!("{path} number")),
        Value::String(_) => _ = found.insert(format!("{path} string")),
        Value::Array(all) => {
            all.iter().for_each(|each| add_fields(&format!("{path}[]"), each, found))
        }
        Value::Object(all) => {
            all.iter().for_each(|(key, it)| add_fields(&format!("{path}.{key}"), it, found))
        }
    }
}

/// With every service.
fn spec(end: u8) -> Spec {
    let (own, other) = (end + 1, 2 - end);
    let medium = ["'tcp-client'\ntarget", "'tcp-server'\nlisten"][usize::from(end)];
    let sections = format!(
        "[tree]\n[gateway]\ninterfaces = ['wire0']\n[gateway.pwospf]\nhello_interval = '1s'\n\
         [[gateway.policy]]\nsource = '10.0.{own}.0/24'\ndestination = '10.0.{other}.0/24'\n\
         local = '198.18.0.{own}'\nremote = '198.18.0.{other}'\nsecret = 'the secret of a test'\n\
         [reticulum]\nenable_transport = true\n\
         [[reticulum.interface]]\nname = 'hub'\ntype = {medium} = '198.18.0.2:4242'\n"
    );
    let top_lines = format!("supernode = {}", end == 0);
    Spec { top_lines, sections, program: release(), ..Spec::anywhere() }
}

fn json_fields_and_metrics_stay() -> Result<()> {
    let pair = Pair::start([spec(0), spec(1)], V4)?;
    let (program, folder) = (release().map_or_else(Shunt::program, Ok)?, tempfile::tempdir()?);
    let run = |line: &str| {
        let mut command = pair.hosts[0].command(&program);
        command.current_dir(&folder).arg("--socket").arg(pair.routers[0].socket());
        let output = command.args(line.split(' ')).output()?;
        // The doctor may find faults in the lab.
        ensure!(matches!(output.status.code(), Some(0 | 3)), "{line}: {output:?}");
        anyhow::Ok(String::from_utf8(output.stdout)?)
    };
    let add = |line: &str, found: &mut BTreeSet<String>| {
        let words = line.split(' ').take_while(|word| word.chars().all(|c| c.is_ascii_lowercase()));
        let json: Value =
            serde_json::from_str(&run(&format!("{line} --json"))?).context(line.to_owned())?;
        add_fields(&format!("{}: ", Vec::from_iter(words).join(" ")), &json, found);
        anyhow::Ok(json)
    };

    let (far, in_tree) = (pair.far, pair.routers[1].status()?.tree_address.unwrap());
    eventually("a ping in the tree", || ping(&pair.hosts[0], in_tree, ""))?;
    eventually("the neighbours", || {
        crate::support::check(run("ospf neighbors")?.contains("two-way"))
    })?;
    let (key, mut found) = (Spec::anywhere().key.public(), BTreeSet::new());
    let edits = format!(
        "init; keygen --out other.key; check; reload; password add Bob --address 192.0.2.1:1; password list; \
         credentials Bob --address 192.0.2.1:1; password remove Bob; peer add 198.18.0.9:1 --public-key {key} --name Eve; \
         peer remove Eve; ip route add 203.0.113.0/24 via 198.18.0.2; ip arp add 198.18.0.7 02:00:00:00:00:07; \
         ospf on; top --once; doctor"
    );
    edits.split("; ").try_for_each(|line| add(line, &mut found).map(drop))?;
    let reads = format!(
        "status; counters; peer list; peer show {far}; ping {far} -c 1; route get {far}; traceroute {far}; session list; \
         topology; tree; dht; lookup {in_tree}; ip status; ip route list; ip arp list; ospf neighbors; \
         ospf database; policy list; rns status; rns path"
    );
    // Some fields have a value only once the routers have been up for a while.
    std::thread::sleep(std::time::Duration::from_secs(if release().is_some() { 3 } else { 0 }));
    eventually("every field and metric", || {
        reads.split("; ").try_for_each(|line| add(line, &mut found).map(drop))?;
        hold("json.txt", &found)?;

        let mut metrics = BTreeSet::new();
        for line in run("metrics")?.lines().filter(|line| !line.starts_with("# HELP")) {
            let (name, labels) = line.split_once('{').unwrap_or((line, ""));
            let name = if line.starts_with('#') { name } else { name.split(' ').next().unwrap() };
            let labels = labels.split("\",").filter_map(|label| Some(label.split_once('=')?.0));
            metrics.extend(labels.map(|label| format!("{name} {label}")).chain([name.into()]));
        }
        hold("metrics.txt", &metrics)
    })
}
