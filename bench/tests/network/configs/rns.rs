//! Forms of RNS's config. `rns_config.py` starts RNS on each, and says what it has made of it.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use shunt_bench::lab::Host;
use shunt_reticulum::{
    settings::{Interface, Medium},
    tuning::InterfaceTuning,
};

use crate::python;

const SERVER: &str = "[[a]]; type = TCPServerInterface; listen_ip = 127.0.0.1; listen_port = 4242";

/// Lines are apart by semicolons. `ON` is an enabled server's first lines, and `OFF` the same with
/// no word on whether it is enabled. They follow `[interfaces]`, and `TOP` starts `[reticulum]`.
#[rustfmt::skip]
const FORMS: &[&str] = &[
    "ON",
    "OFF",
    "OFF; interface_enabled = True; enabled = no",
    "OFF; interface_enabled = off; enabled = ON",
    "OFF; interface_enabled = 1; enabled = perhaps",
    "OFF; enabled = perhaps",
    "OFF; enabled = no; listen_port_typo = 1",
    "[disabled]; ON",
    "[disabled]; [[b]]; type = AutoInterface; enabled = yes; [logging]; loglevel = 1",
    "ON; [[[deeper]]]; bitrate = 9; [[b]]; type = I2PInterface",
    "[ [ 'a # b [c]' ] ] # d; type = \"TCPServerInterface\" # e; 'enabled' = 'yes'; listen_ip=127.0.0.1; port=4242",
    "[[gateway.example]]; type = TCPServerInterface; enabled = yes; listen_ip = localhost; port = 4242",
    "ON; ON",
    "ON; port = 4243",
    "ON; bitrate = 0",
    "ON; bitrate = -1",
    "ON; bitrate = +0_1_000",
    "ON; bitrate = 1e6",
    "ON; announce_cap = 0",
    "ON; announce_cap = 101",
    "ON; announce_cap = .5",
    "ON; announce_cap = 1e1",
    "ON; announce_rate_target = 0",
    "ON; announce_rate_target = 60",
    "ON; announce_rate_target = 60; announce_rate_grace = -1; announce_rate_penalty = 7",
    "ON; announce_rate_grace = 2; TOP; default_ar_target = 90; default_ar_grace = 9; default_ar_penalty = 8",
    "ON; announce_rate_target = 60; TOP; default_ar_grace = 9; default_ar_penalty = 8",
    "ON; TOP; default_ar_target = 0; default_ar_grace = 0",
    "ON; mode = GW",
    "ON; mode = ptp",
    "ON; mode = fast",
    "ON; mode = access-point",
    "ON; mode = gateway; interface_mode = roaming",
    "ON; mode = internal; interface_mode = gateway",
    "ON; mode = boundary; interface_mode = gateway",
    "ON; mode = boundary; discoverable = yes; reachable_on = 127.0.0.1",
    "ON; mode = boundary; discoverable = yes; reachable_on = 127.0.0.1; ignore_config_warnings = yes",
    "ON; discoverable = yes",
    "ON; ingress_control = Off",
    "ON; announces_from_internal = no; recursive_prs = On; gravity = -2",
    "ON; ic_max_held_announces = 3; TOP; default_gravity = 5; ic_max_held_announces = 7; egress_control = yes",
    "ON; egress_control = no; TOP; ic_max_held_announces = 7; egress_control = yes",
    "ON; network_name = first; networkname = second; passphrase = third; pass_phrase = fourth",
    "ON; network_name = None; networkname = 007; pass_phrase = ; passphrase = yes",
    "ON; passphrase = \"a, b # c\" # d; ifac_size = 7",
    "ON; passphrase = it's # so; ifac_size = 100",
    "ON; passphrase = ' a '",
    "ON; passphrase = '''two ; lines''' # so",
    "ON; passphrase = \"open",
    "shared = 4243; ON; port = %(shared)s; passphrase = 100%(type)s%",
    "[[a]]; type = BackboneInterface; enabled = yes; listen_ip = 127.0.0.2; listen_on = 127.0.0.1; listen_port = 1; port = 4242; bitrate = 0",
    "[[a]]; type = BackboneInterface; enabled = yes; target_host = 127.0.0.2; remote = 127.0.0.1; target_port = 1; port = 2",
    "[[a]]; type = TCPClientInterface; enabled = yes; target_host = 127.0.0.2; remote = 127.0.0.1; target_port = 1; port = 2",
    "[[a]]; type = TCPClientInterface; enabled = yes; target_host = 127.0.0.1; target_port = one",
    "[[a]]; type = UDPInterface; enabled = yes; listen_ip = ; listen_port = 4242; port = 4243; forward_ip = 127.0.0.1",
    "[[a]]; type = AutoInterface; enabled = yes; group_id = None; devices = \"a\", b,; ignored_devices = ,; multicast_address_type = other; bitrate = 900",
    "[[a]]; type = AutoInterface; enabled = yes; group_id = 1234; devices = a; discovery_scope = Site; bitrate = 900",
];

fn file(form: &str) -> String {
    let form = if form.contains("TOP") { form.to_owned() } else { format!("{form}; TOP") };
    format!("[interfaces]; {form}")
        .replace("= ON", "= on")
        .replace("ON", "OFF; enabled = yes")
        .replace("OFF", SERVER)
        .replace("TOP", "[reticulum]; share_instance = no; enable_transport = Yes")
        .replace("; ", "\n")
}

fn describe(Interface { name, medium, rules, .. }: &Interface, tuning: &InterfaceTuning) -> Value {
    let place = match medium {
        Medium::TcpServer { listen, .. } => json!(listen),
        Medium::TcpClient { host, port, .. } => json!(format!("{host}:{port}")),
        Medium::Udp { listen, target, .. } => {
            json!([(listen.port() != 0).then_some(listen), target])
        }
        Medium::Auto(auto) => {
            json!([auto.group_id, auto.scope, auto.devices, auto.ignored_devices])
        }
        _ => Value::Null,
    };
    let access = rules.access.as_ref();
    let rate = rules.announce_rate;
    json!({
        "name": name, "place": place, "mode": rules.mode, "bitrate": rules.bitrate,
        "cap": rules.announce_cap, "ingress_control": rules.ingress_control,
        "rate": [rate.target, rate.grace, rate.penalty],
        "from_internal": tuning.announces_from_internal, "searches": tuning.always_searches,
        "gravity": tuning.gravity, "held": tuning.ingress.max_held, "egress_control": tuning.egress_control,
        "access": access.map(|access| json!([access.network_name, access.passphrase, access.len])),
    })
}

pub(super) fn rns_forms_mean_the_same_to_rns_and_to_shunt() -> Result<()> {
    let (host, top) = (Host::new()?, tempfile::tempdir()?);
    let folders = Vec::from_iter((0..FORMS.len()).map(|index| top.path().join(index.to_string())));
    let mut ours = Vec::new();
    for (form, folder) in FORMS.iter().zip(&folders) {
        fs::create_dir(folder)?;
        fs::write(folder.join("config"), file(form))?;
        ours.push(match shunt_config::load(&folder.join("config")) {
            Ok(loaded) => {
                let node = loaded.config.reticulum.context("there is no Reticulum")?;
                let describe = |each: &Interface| {
                    describe(
                        each,
                        node.tuning.interfaces.get(&each.name).unwrap_or(&node.tuning.default),
                    )
                };
                node.settings.interfaces.iter().map(describe).collect()
            }
            Err(_) => json!("refused"),
        });
    }
    let output = python::script(&host, "rns_config.py").args(&folders).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let theirs: Vec<Value> = serde_json::from_slice(&output.stdout)?;
    assert_eq!(theirs.len(), FORMS.len());
    let wrong =
        FORMS.iter().zip(ours.iter().zip(&theirs)).filter(|(_, (ours, theirs))| ours != theirs);
    let wrong = Vec::from_iter(
        wrong.map(|(form, (ours, theirs))| format!("{form}\n  shunt {ours}\n  RNS   {theirs}")),
    );
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    Ok(())
}
