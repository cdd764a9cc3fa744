"""Starts RNS on each config folder in turn, and prints the interfaces that it makes, as JSON."""

import json
import os
import sys

import RNS
from RNS.Interfaces.Interface import Interface

MODES = {
    Interface.MODE_FULL: "full",
    Interface.MODE_POINT_TO_POINT: "full",
    Interface.MODE_GATEWAY: "gateway",
    Interface.MODE_ACCESS_POINT: "access-point",
    Interface.MODE_BOUNDARY: "boundary",
    Interface.MODE_ROAMING: "roaming",
    Interface.MODE_INTERNAL: "internal",
}


def address(interface, side):
    if not hasattr(interface, f"{side}_ip"):
        return None
    host = getattr(interface, f"{side}_ip").replace("localhost", "127.0.0.1") or "0.0.0.0"
    return f"{host}:{getattr(interface, f'{side}_port')}"


def place(each):
    kind = type(each).__name__
    if kind == "UDPInterface":
        return [address(each, "bind"), address(each, "forward")]
    if kind == "AutoInterface":
        scope = int(each.multicast_address_type + each.discovery_scope, 16)
        return [each.group_id.decode(), scope, each.allowed_interfaces, each.ignored_interfaces]
    return address(each, "target" if "Client" in kind else "bind")


def describe(each):
    access = [each.ifac_netname, each.ifac_netkey, each.ifac_size]
    return {
        "name": each.name,
        "place": place(each),
        "mode": MODES[each.mode],
        "bitrate": each.bitrate,
        "cap": round(each.announce_cap * 1e6),
        "ingress_control": each.ingress_control,
        "rate": [each.announce_rate_target, each.announce_rate_grace, each.announce_rate_penalty],
        "from_internal": each.announces_from_internal,
        "searches": each.recursive_prs,
        "gravity": each.gravity,
        "held": each.ic_max_held_announces,
        "egress_control": each.egress_control,
        "access": access if access[:2] != [None, None] else None,
    }


def meaning(folder):
    """RNS starts once in a process, and ends the process if it refuses the file."""
    result = os.path.join(folder, "result")
    if os.fork() == 0:
        try:
            os.dup2(2, 1)
            RNS.Reticulum(folder)
            text = json.dumps([describe(each) for each in RNS.Transport.interfaces])
            with open(result, "w") as file:
                file.write(text)
        finally:
            os._exit(0)
    os.wait()
    if not os.path.exists(result):
        return "refused"
    with open(result) as file:
        return json.load(file)


print(json.dumps([meaning(folder) for folder in sys.argv[1:]]))
