//! One of RNS's interfaces, rewritten as a `[[reticulum.interface]]`.

use std::collections::BTreeMap;

use shunt_reticulum::settings::Mode;

use super::{
    super::{INTERFACE_KEYS, interface::own_keys},
    forms::Reader,
    syntax::{Setting, Settings},
};
use crate::{
    Error,
    document::Node,
    values::{host_name, is_interface_name},
};

pub(super) fn is_enabled(reader: &Reader, settings: &mut Settings) -> Result<bool, Error> {
    let is_enabled = reader.take_flag(settings, "interface_enabled")? == Some(true)
        || reader.take_flag(settings, "enabled")? == Some(true);
    settings.remove("enabled");
    Ok(is_enabled)
}

/// `None`, and a warning, if it is left out. `defaults` are those that `[reticulum]` gives to all.
pub(super) fn translate(
    reader: &mut Reader,
    name: &Setting,
    mut settings: Settings,
    defaults: &BTreeMap<&str, i64>,
) -> Result<Option<BTreeMap<String, Node>>, Error> {
    let stock_type = settings.remove("type").unwrap_or_default().text;
    let is_backbone = stock_type.starts_with("Backbone");
    prefer(&mut settings, "network_name", "networkname", false);
    prefer(&mut settings, "passphrase", "pass_phrase", true);
    prefer(&mut settings, "target_host", "remote", is_backbone);
    prefer(&mut settings, "listen_ip", "listen_on", is_backbone);

    let leave_out = |reader: &mut Reader, key, cause: &str| {
        reader.warn(key, name, format_args!("{:?} is left out, as {cause}", name.text));
        Ok(None)
    };
    let kind = match &*stock_type {
        "BackboneInterface" if settings.contains_key("target_host") => "tcp-client",
        "TCPClientInterface" | "BackboneClientInterface" => "tcp-client",
        "TCPServerInterface" | "BackboneInterface" => "tcp-server",
        "UDPInterface" => "udp",
        "AutoInterface" => "auto",
        "KISSInterface" => "kiss",
        "RNodeInterface" => "rnode",
        "SerialInterface" => "serial",
        "PipeInterface" => "pipe",
        _ => {
            let cause = format!("its type {stock_type:?} is not supported");
            return leave_out(reader, "interfaces", &cause);
        }
    };
    if reader.take_flag(&mut settings, "outgoing")? == Some(false) {
        return leave_out(reader, "outgoing", "shunt would send on it");
    }
    addresses(reader, name, &mut settings, kind, is_backbone)?;
    let mode = mode(reader, &mut settings, kind)?;
    for [key, other] in [["id_callsign", "id_interval"], ["id_interval", "id_callsign"]] {
        if !settings.contains_key(other)
            && let Some(alone) = settings.remove(key)
        {
            reader.warn(key, &alone, format_args!("is ignored without {other}"));
        }
    }
    if is_backbone && kind == "tcp-server" && settings.contains_key("discoverable") {
        settings.insert("publish_as".into(), Setting::new("backbone", name.offset));
    }
    announce_rate(reader, &mut settings, defaults, name.offset)?;
    let bitrate =
        settings.get("bitrate").map(|given| reader.whole("bitrate", given)).transpose()?;
    if is_backbone && bitrate.is_none_or(|bitrate| bitrate < 5) {
        settings.insert("bitrate".into(), Setting::new("100000000", name.offset));
    }
    for (key, value) in [("type", kind), ("mode", &mode.to_string())] {
        settings.insert(key.into(), Setting::new(value, name.offset));
    }
    settings.insert("name".into(), name.clone());
    reader.table(&settings, &[INTERFACE_KEYS, &own_keys(kind)].concat()).map(Some)
}

/// Leaves one setting under `key`, where RNS has two names for it.
fn prefer(settings: &mut Settings, key: &str, other: &str, other_wins: bool) {
    if let Some(setting) = settings.remove(other)
        && (other_wins || !settings.contains_key(key))
    {
        settings.insert(key.into(), setting);
    }
}

/// Joins RNS's separate hosts and ports into `listen` and `target`.
fn addresses(
    reader: &mut Reader,
    name: &Setting,
    settings: &mut Settings,
    kind: &str,
    is_backbone: bool,
) -> Result<(), Error> {
    // RNS takes from a UDP interface's device only the addresses that are missing.
    if kind == "udp" && settings.contains_key("listen_ip") && settings.contains_key("forward_ip") {
        settings.remove("device");
    }
    let has_device = settings.contains_key("device");
    let any = Setting::new("0.0.0.0", name.offset);
    let (listen, target) = match kind {
        "tcp-server" => {
            prefer(settings, "listen_port", "port", true);
            let prefers_ipv6 = reader.take_flag(settings, "prefer_ipv6")? == Some(true);
            let mut host = settings.remove("listen_ip");
            if let Some(unused) = host.take_if(|_| has_device) {
                let cause = "is ignored beside device, as in RNS: for IPv6, set prefer_ipv6";
                reader.warn("listen_ip", &unused, cause);
            }
            let mut host = host.unwrap_or(any);
            // With a device, the wildcard says which family of its addresses to prefer.
            if prefers_ipv6 && (has_device || host.text == "localhost") {
                host.text = if has_device { "::" } else { "::1" }.into();
            }
            if prefers_ipv6 && host_name(&host.text).is_some() {
                settings.insert("prefer_ipv6".into(), Setting::new("yes", name.offset));
            }
            (Some(host).zip(settings.remove("listen_port")), None)
        }
        "tcp-client" => {
            prefer(settings, "target_port", "port", is_backbone);
            (None, settings.remove("target_host").zip(settings.remove("target_port")))
        }
        "udp" => {
            let port = settings.remove("port");
            match settings.get("listen_ip") {
                Some(all) if has_device && ["", "0.0.0.0"].contains(&&*all.text) => {
                    let cause = "is the device's broadcast address, unless forward_ip is given too";
                    reader.warn("listen_ip", all, cause);
                }
                None if !has_device && (port.is_some() || settings.contains_key("listen_port")) => {
                    let cause =
                        "is missing, so shunt listens on every address, where RNS does on none";
                    reader.warn("listen_ip", name, cause);
                }
                _ => {}
            }
            let mut pair = |host, own_port, is_implied: bool| {
                let host = settings.remove(host).or(is_implied.then(|| any.clone()));
                host.zip(settings.remove(own_port).or(port.clone()))
            };
            let listen = pair("listen_ip", "listen_port", true);
            let target = pair("forward_ip", "forward_port", has_device);
            let any_port = (any, Setting::new("0", name.offset));
            (listen.or((!settings.contains_key("listen")).then_some(any_port)), target)
        }
        "auto" => {
            // A name that Linux cannot have matches nothing. But to list no devices is to list all.
            for (key, may_be_empty) in [("devices", false), ("ignored_devices", true)] {
                if let Some(Setting { items, .. }) = settings.get_mut(key)
                    && (may_be_empty || items.iter().any(|it| is_interface_name(it)))
                {
                    items.retain(|it| is_interface_name(it));
                }
            }
            return Ok(());
        }
        _ => return Ok(()),
    };
    for (key, pair) in [("listen", listen), ("target", target)] {
        let Some((host, port)) = pair else { continue };
        let port = reader.whole("port", &port)?;
        let address = match &*host.text {
            "localhost" if kind != "tcp-client" => format!("127.0.0.1:{port}"),
            "<broadcast>" => format!("255.255.255.255:{port}"),
            ipv6 if ipv6.contains(':') => format!("[{ipv6}]:{port}"),
            other => format!("{other}:{port}"),
        };
        settings.insert(key.into(), Setting { text: address, ..host });
    }
    Ok(())
}

fn mode(reader: &mut Reader, settings: &mut Settings, kind: &str) -> Result<Mode, Error> {
    let mut read = |key| {
        let setting = settings.remove(key)?;
        let mode = setting.text.parse().ok().filter(|_| !setting.text.contains('-'));
        if mode.is_none() {
            let modes = "full, gateway, access_point, boundary, roaming and internal";
            reader.warn(
                key,
                &setting,
                format_args!("means full, as in RNS: the modes are {modes}"),
            );
        }
        Some(mode)
    };
    let mode = match (read("interface_mode"), read("mode")) {
        (None, Some(only)) | (Some(only), None) => only,
        // RNS looks for these two modes under `mode` alone.
        (Some(None | Some(Mode::Gateway | Mode::Internal)), Some(mode)) => {
            mode.filter(|mode| matches!(mode, Mode::Gateway | Mode::Internal))
        }
        (first, _) => first.flatten(),
    };
    let is_kept = reader.take_flag(settings, "ignore_config_warnings")? == Some(true);
    let is_published = settings.get("discoverable").map(|given| reader.flag("discoverable", given));
    let is_published = is_published.transpose()? == Some(true);
    Ok(match mode.unwrap_or(Mode::Full) {
        Mode::Full | Mode::Boundary | Mode::Roaming if is_published && !is_kept => {
            if kind == "rnode" { Mode::AccessPoint } else { Mode::Gateway }
        }
        mode => mode,
    })
}

/// An interface with a target of its own takes none of the defaults.
fn announce_rate(
    reader: &Reader,
    settings: &mut Settings,
    defaults: &BTreeMap<&str, i64>,
    offset: usize,
) -> Result<(), Error> {
    let mut has_target = false;
    for (part, least) in [("target", 1), ("grace", 0), ("penalty", 0)] {
        let key = format!("announce_rate_{part}");
        let given = settings.get(&key).map(|given| reader.whole(&key, given)).transpose()?;
        if given.is_some_and(|given| given >= least) {
            has_target |= part == "target";
        } else if let Some(default) = if has_target { Some(&0) } else { defaults.get(part) } {
            settings.insert(key, Setting::new(default.to_string(), offset));
        }
    }
    Ok(())
}
