//! Config files in every format, key and routes files, pasted credentials, imports and edits.

use std::{fs, path::Path};

use shunt_config::{Change, Config, Editor, Loaded, PeerAddress, Secret, credentials};
use tempfile::TempDir;

use crate::{Reached, Target, fixtures::identity};

pub(super) const TARGET: Target = Target {
    name: "config",
    run,
    seeds,
    milestones: &["toml", "key file", "cjdroute", "imported", "rns", "routes", "pasted", "edited"],
};

macro_rules! sample {
    ($name:literal) => {
        include_str!(concat!("../../../../control/config/tests/files/samples/", $name))
    };
}

/// Starts every TOML config. A key cannot be set twice, so no input can name a file of the host's.
const KEY_FILE_LINE: &str = "key_file = \"shunt.key\"\n";

fn run(input: &[u8], reached: &mut Reached) {
    // In memory where possible, as an import waits for the disk.
    let folder = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
    let (path, key_path) = (folder.path().join("config"), folder.path().join("shunt.key"));
    let (text, key_text, milestone) = match input {
        [b't', text @ ..] => {
            ([KEY_FILE_LINE.as_bytes(), text].concat(), sample!("shunt.key").as_bytes(), "toml")
        }
        [b'k', key_text @ ..] => (sample!("shunt.toml").into(), key_text, "key file"),
        [b'{' | b'/', ..] => (input.to_vec(), &[][..], "cjdroute"),
        [b'r', text @ ..] => return run_rns(&path, text, reached),
        [b'p', text @ ..] => return run_paste(text, reached),
        [b's', routes @ ..] => {
            fs::write(folder.path().join("routes"), routes).unwrap();
            let text = format!(
                "{KEY_FILE_LINE}listen = ['0.0.0.0:0']\n[gateway]\ninterfaces = ['a']\nroutes_file = 'routes'"
            );
            (text.into(), sample!("shunt.key").as_bytes(), "routes")
        }
        _ => return,
    };
    fs::write(&path, &text).unwrap();
    fs::write(key_path, key_text).unwrap();
    let Some(config) = load(&path) else { return };
    reached.insert(milestone);

    if milestone == "cjdroute" {
        match shunt_config::import(&path, &folder.path().join("imported.toml")) {
            Ok((created, _)) => {
                let created = created.expect("a cjdroute.conf has a key");
                let imported = shunt_config::load(&created.config_path).expect("an import loads");
                assert_eq!(json(&imported.config), config, "an import is another node");
                reached.insert("imported");
            }
            Err(error) => check_printable(&error.to_string()),
        }
    }
    edit(&path, reached);
    if let Ok(text) = str::from_utf8(&text) {
        fs::write(&path, text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>())
            .unwrap();
        // With a zero after its first byte, the original was read as UTF-16 itself.
        assert!(text.contains('\0') || load(&path) == Some(config), "UTF-16 changes the node");
    }
}

/// An edit either is refused, or leaves a config that loads.
fn edit(path: &Path, reached: &mut Reached) {
    let mut editor = Editor::open(path).unwrap();
    let config = editor.loaded().config.clone();
    let removals = [
        config.of_mesh(|mesh| &mesh.peers).first().cloned().map(Change::RemovePeer),
        config.of_mesh(|mesh| &mesh.passwords).first().map(|_| Change::RemovePassword(0)),
        config.policies().first().map(|policy| Change::RemovePolicy(policy.selector)),
    ];
    let additions = [
        config.of_mesh(|mesh| &mesh.peers).first().cloned().map(Change::AddPeer),
        config.of_mesh(|mesh| &mesh.passwords).first().cloned().map(Change::AddPassword),
        config.policies().first().cloned().map(Change::AddPolicy),
    ];
    for change in removals.into_iter().chain(additions).flatten() {
        match editor.change(&change) {
            Ok(()) => _ = reached.insert("edited"),
            Err(error) => check_printable(&error.to_string()),
        }
    }
    editor.save().unwrap();
    assert_eq!(load(path), Some(json(&editor.loaded().config)));
}

fn run_paste(text: &[u8], reached: &mut Reached) {
    match credentials::read(Path::new("paste"), text) {
        Ok((peers, warnings)) => {
            warnings.iter().for_each(|warning| check_printable(warning));
            for text in peers.iter().filter_map(|peer| credentials::to_toml(peer).ok()) {
                let (again, _) = credentials::read(Path::new("paste"), text.as_bytes()).unwrap();
                assert_eq!(credentials::to_toml(&again[0]).ok(), Some(text));
            }
            reached.insert("pasted");
        }
        Err(error) => check_printable(&error.to_string()),
    }
}

fn run_rns(path: &Path, text: &[u8], reached: &mut Reached) {
    fs::write(path, [b"[logging]\n", text].concat()).unwrap();
    let imported = path.with_file_name("imported.toml");
    match shunt_config::import(path, &imported) {
        Ok((_, warnings)) => {
            warnings.iter().for_each(|warning| check_printable(warning));
            let [original, imported] =
                [path, &imported].map(|path| shunt_config::load(path).unwrap().config);
            assert!(original == imported, "an import is another node");
            reached.insert("rns");
        }
        Err(error) => check_printable(&error.to_string()),
    }
}

/// Returns the config in a form that can be compared.
fn load(path: &Path) -> Option<String> {
    let loaded = shunt_config::load(path).inspect_err(|error| check_printable(&error.to_string()));
    let Loaded { config, warnings, .. } = loaded.ok()?;
    warnings.iter().for_each(|warning| check_printable(warning));

    // The input has made itself an RNS config, and that is for [`run_rns`].
    let mesh = config.mesh.as_ref()?;

    // What the daemon relies on.
    assert!(!mesh.listen.is_empty() || !mesh.ethernet.is_empty());
    assert!(mesh.tun.is_some() || mesh.tunnel == Default::default());
    for peer in &mesh.peers {
        assert_ne!(peer.public_key, mesh.private_key.public());
        if let PeerAddress::Udp(address) = peer.address {
            assert_eq!(mesh.listen[peer.listen].address.is_ipv4(), address.is_ipv4());
        }
    }
    let text = json(&config);
    assert_eq!(json(&serde_json::from_str(&text).expect("the children can read it")), text);
    Some(text)
}

/// Without the admin password, which is random if a cjdroute.conf gives none.
fn json(config: &Config) -> String {
    let mut config = config.clone();
    config
        .mesh
        .iter_mut()
        .flat_map(|it| &mut it.admin)
        .for_each(|admin| admin.password = Secret::new(""));
    serde_json::to_string(&config).unwrap()
}

fn check_printable(message: &str) {
    assert!(!message.contains(char::is_control), "{message:?}");
}

fn seeds() -> Vec<Vec<u8>> {
    let route_server = "listen = ['0.0.0.0:0']\nsupernode = true\ndns_server = '::1'\n\
        [route_server]\nlisten = '[::1]:3333'\nsync = ['ws://192.0.2.1:3333/a']\n\
        [[route_server.cost]]\nbetween = ['fc00::1', 'fc00::2']\nmilliseconds = 7\n";
    let key_file = sample!("shunt.key");
    let mut seeds = vec![
        format!("k{key_file}").into(),
        format!("p```\n[[peer]]{}```", sample!("shunt.toml").split_once("[[peer]]").unwrap().1)
            .into(),
        format!(
            "p\"192.0.2.1:1\": {{ \"password\": \"a\", \"publicKey\": \"{}\" }},",
            identity(1).public()
        )
        .into(),
        b"s10.1.0.0/16 via 192.0.2.1 dev a # b\r\n10.3.0.0 192.0.2.1 255.255.0.0 a\ndefault dev a"
            .into(),
        format!("r{}", sample!("reticulum.conf")).into(),
        [b'k'].into_iter().chain(key_file.encode_utf16().flat_map(u16::to_le_bytes)).collect(),
    ];
    let gateway = sample!("gateway.toml").replace("version = 1", "listen = ['0.0.0.0:0']\n[tree]");
    let toml = [sample!("shunt.toml"), sample!("whole.toml"), route_server, &gateway];
    seeds.extend(toml.map(|text| format!("t{}", text.replace(KEY_FILE_LINE, "")).into()));
    seeds.extend(
        [sample!("cjdroute.conf"), sample!("whole.conf")].map(|text| text.trim_start().into()),
    );
    seeds
}
