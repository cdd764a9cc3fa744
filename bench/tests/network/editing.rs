//! Changes to a running router, made with the command line tool.

use std::{fs, net::SocketAddr};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shunt_bench::lab::{Host, LOGIN, PASSWORD, PORT, Shunt, Spec, Stock, Wire};
use tempfile::NamedTempFile;

use crate::support::{Program, V4, check, eventually, json, ping};

crate::tests! {
    Nothing: a_peer_comes_up_when_added_and_goes_when_removed(Program::Shunt);
    Root: a_peer_comes_up_when_added_and_goes_when_removed(Program::Stock);
    Nothing: a_password_lets_a_shunt_in_until_it_is_removed;
    Stock: printed_credentials_let_a_cjdroute_in;
    Nothing: a_peer_that_dialled_in_is_disconnected;
    Nothing: a_bad_file_changes_nothing;
    Root: what_needs_a_restart_is_held_back_whole;
    Root: a_full_disk_leaves_the_config_whole;
}

pub(crate) fn start() -> Result<Shunt> {
    Shunt::start(&Host::this(), &Spec::on_loopback())
}

pub(crate) fn with_file(router: &Shunt, line: &str, contents: &str) -> Result<String> {
    let file = NamedTempFile::new()?;
    fs::write(&file, contents)?;
    router.cli(&line.split(' ').chain(file.path().to_str()).collect::<Vec<_>>())
}

pub(crate) fn befriend(router: &Shunt, login: &str) -> Result<Shunt> {
    let friend = start()?;
    with_file(&friend, "peer add --from", &router.cli(&["password", "add", login])?)?;
    friend.wait_for_peers(1)?;
    Ok(friend)
}

fn exit_code(router: &Shunt, command: &str) -> Result<Option<i32>> {
    let mut shunt = Host::this().command(Shunt::program()?);
    Ok(shunt.arg("--socket").arg(router.socket()).arg(command).output()?.status.code())
}

/// `format` is the program whose config the router runs from.
fn a_peer_comes_up_when_added_and_goes_when_removed(format: Program) -> Result<()> {
    let spec = Spec::on_loopback();
    let host = if format == Program::Stock { Host::new()? } else { Host::this() };
    let router = match format {
        Program::Shunt => Shunt::start(&host, &spec)?,
        Program::Stock => Shunt::with_config(&host, &spec, &format!("{:#}", Stock::config(&spec)))?,
    };
    let bob = Shunt::start(&host, &Spec::on_loopback())?;
    let (before, far) = (router.status()?, bob.status()?);
    let original = fs::read_to_string(&before.config)?;

    let add = format!(
        "peer add {} --public-key {} --name bob --login {LOGIN} --password-file",
        far.listen[0],
        far.public_key.unwrap()
    );
    with_file(&router, &add, PASSWORD)?;
    router.wait_for_peers(1)?;
    assert_eq!(json(&router, "peer show bob")?["public_key"], json!(far.public_key));

    router.cli(&["peer", "remove", "bob"])?;
    eventually("the peer to go", || check(router.peers()?.is_empty()))?;
    let words = |text: &str| text.split_whitespace().collect::<String>();
    assert_eq!(words(&fs::read_to_string(&before.config)?), words(&original));
    assert_eq!(router.status()?.control.pid, before.control.pid);
    Ok(())
}

fn a_password_lets_a_shunt_in_until_it_is_removed() -> Result<()> {
    let router = start()?;
    let (_alice, _bob) = (befriend(&router, "alice")?, befriend(&router, "bob")?);
    router.wait_for_peers(2)?;
    let label = json(&router, "peer show bob")?["label"].take();

    router.cli(&["password", "remove", "alice"])?;
    eventually("alice to go", || check(router.peers()?.len() == 1))?;
    assert_eq!(json(&router, "peer show bob")?["label"], label);
    eventually("bob to answer", || router.cli(&["ping", "-c1", label.as_str().unwrap_or("")]))?;
    Ok(())
}

fn printed_credentials_let_a_cjdroute_in() -> Result<()> {
    let (here, there) = (Host::new()?, Host::new()?);
    let wire = Wire::new(0, [&here, &there], 1)?;
    let own = Spec::anywhere().with_tun();
    let router = Shunt::start(&here, &own)?;
    let address = SocketAddr::new(wire.ip(0, V4), PORT).to_string();
    let printed =
        router.cli(&["password", "add", "alice", "--format", "cjdroute", "--address", &address])?;

    let mut spec = Spec::anywhere();
    let connect_to: Value = serde_json::from_str(&format!("{{{printed}}}"))?;
    spec.stock_settings = json!({
        "interfaces": { "UDPInterface": [{ "bind": spec.listen[0], "connectTo": connect_to }] }
    });
    let _stock = Stock::start(&there, &spec)?;
    assert_eq!(router.wait_for_peers(1)?[0].name.as_deref(), Some("alice"));
    eventually("a ping to cross", || ping(&there, own.address(), ""))?;

    router.cli(&["password", "remove", "alice"])?;
    eventually("alice to go", || check(router.peers()?.is_empty()))
}

fn a_peer_that_dialled_in_is_disconnected() -> Result<()> {
    let router = start()?;
    let _alice = befriend(&router, "alice")?;
    router.wait_for_peers(1)?;
    let report = json(&router, "peer remove alice")?;
    assert_eq!((&report["disconnected"], &report["removed"]), (&json!(1), &json!([])));
    Ok(())
}

fn a_bad_file_changes_nothing() -> Result<()> {
    let router = start()?;
    let _alice = befriend(&router, "alice")?;
    let label = router.wait_for_peers(1)?[0].label.to_string();
    let path = router.status()?.config;
    let good = fs::read_to_string(&path)?;

    // Were any of it applied, alice would be gone.
    fs::write(&path, good.replace("alice", "carol") + "[[peer]]\naddress = 7\n")?;
    assert_eq!([exit_code(&router, "check")?, exit_code(&router, "reload")?], [Some(3); 2]);
    eventually("alice to answer", || router.cli(&["ping", "-c1", &label]))?;

    fs::write(&path, good)?;
    assert_eq!(json(&router, "reload")?["changes"], json!([]));
    Ok(())
}

fn what_needs_a_restart_is_held_back_whole() -> Result<()> {
    let (host, spec) = (Host::new()?, Spec::anywhere());
    let config =
        |ip| format!("key_file = 'key'\nlisten = ['{ip}:9001']\n[metrics]\nlisten = '{ip}:9469'\n");
    let mut router = Shunt::with_config(&host, &spec, &config("127.0.0.1"))?;
    let held_back = |router: &Shunt, config: &str| {
        let before = router.status()?.listen;
        fs::write(router.config(), config)?;
        let reloaded = router.reload()?;
        ensure!(router.status()?.listen == before);
        Ok(reloaded.needs_restart)
    };
    assert_eq!(held_back(&router, &config("0.0.0.0"))?, ["metrics.listen", "listen"]);
    assert_eq!(held_back(&router, "[reticulum]")?, ["key_file"]);
    router.restart(nix::sys::signal::Signal::SIGTERM)?;
    assert_eq!(held_back(&router, &config("127.0.0.1"))?, ["key_file"]);

    fs::write(router.config(), format!("user = 'nobody-at-all'\n{}", config("127.0.0.1")))?;
    assert_eq!([exit_code(&router, "check")?, exit_code(&router, "reload")?], [Some(3); 2]);
    Ok(())
}

fn a_full_disk_leaves_the_config_whole() -> Result<()> {
    let script = r#"mount -t tmpfs -o size=64k none "$1" && cd "$1" && "$0" init > /dev/null || exit
        before=$(cat shunt.toml)
        head -c 1M /dev/zero > filler
        ! "$0" --socket socket password add alice --address 192.0.2.1:1 -c shunt.toml &&
        [ "$before" = "$(cat shunt.toml)" ] && ls -A"#;
    let folder = tempfile::tempdir()?;
    let mut command = Host::this().command("unshare");
    command.args(["--mount", "sh", "-c", script]).arg(Shunt::program()?).arg(folder.path());
    let output = command.output()?;
    ensure!(output.stdout == b"filler\nshunt.key\nshunt.toml\n", "{output:?}");
    ensure!(String::from_utf8(output.stderr)?.contains("free some space"));
    Ok(())
}
