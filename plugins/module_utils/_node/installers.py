"""Who set a node up, as far as its files show, and what would bring the old token back."""

from __future__ import annotations

import contextlib
import re

from .._advised_commands import option
from .._distribution import RKE2
from .._errors import NodeError, RefusedError
from .._facts.installers import FEDERAL, HETZNER, K3S_ANSIBLE, PYRAT, SCRIPT, TECHNO_TIM, Installer
from .._printable_text import printable
from .files_and_commands import Machine
from .find_k3s_service import Node

BOOT_CONFIGURATION = ("/oem", "/usr/local/cloud-config", "/system/oem")
_CLUSTER_PROVIDER = re.compile(rb"(?m)^[ \t]+cluster_token:")
_K3S_PROVIDER = re.compile(rb"(?m)^(?:k3s|k3s-agent):.*(?:\n(?:[ \t#].*)?$)*")


def is_kairos(machine: Machine) -> bool:
    return machine.exists("/etc/kairos-release") or b"KAIROS_" in (machine.read("/etc/os-release") or b"")


def _kairos_provider(machine: Machine) -> str | None:
    """The file from which one of Kairos's providers takes the token."""
    for folder in BOOT_CONFIGURATION:
        with contextlib.suppress(NodeError):
            for path in (f"{folder}/{name}" for name in machine.listdir(folder) if name.endswith((".yaml", ".yml"))):
                content = machine.read(path) or b""
                blocks = b"".join(_K3S_PROVIDER.findall(content))
                if _CLUSTER_PROVIDER.search(content) or re.search(rb"_TOKEN\b|-token[= ]", blocks):
                    return path
    return None


def manager_refusal(machine: Machine) -> RefusedError | None:
    """For a node whose files something else writes back by itself."""
    release = (machine.read("/etc/os-release") or b"").decode(errors="replace")
    drop_ins = [name for each in ("k3s", "rke2") for name in machine.listdir(f"/etc/rancher/{each}/config.yaml.d")]
    if re.search(r"(?mi)^(?:PRETTY_)?NAME=\W*harvester", release) or any("harvester" in name for name in drop_ins):
        cause = "Harvester owns this node, and writes its token back from its own configuration"
        place = "in Harvester's configuration under /oem, by Harvester's own procedure"
    elif "50-rancher.yaml" in drop_ins:
        cause = "Rancher provisioned this node, and its next plan would write the old token back"
        place = "in the Secret <cluster>-rke-state (serverToken, agentToken) of Rancher's own cluster"
    elif machine.exists("/etc/NIXOS") or re.search(r"(?m)^ID=\W*nixos", release):
        cause = "NixOS owns this node, and brings the old token back at its next activation or boot"
        place = "in services.k3s.token or tokenFile, or in the secret behind that file"
    elif provider := _kairos_provider(machine):
        cause = f"Kairos owns this node, and writes its token back from {printable(provider)} at every boot"
        place = "in that file, and reboot"
    else:
        return None
    return RefusedError(cause, f"Change the token {place}. To go on regardless, add {option('allow_managed')}.")


def refuse_if_managed(machine: Machine, *, allowed: bool) -> None:
    refusal = manager_refusal(machine)
    if refusal and not allowed:
        raise refusal


def recognise(node: Node) -> Installer | None:
    def text(path: str) -> str:
        return (node.machine.read(path) or b"").decode(errors="replace")

    config, unit = text(node.configuration.config_file), text(node.service.path)
    # Both installers keep to these files, so a token anywhere else says nothing of them.
    usual = (node.service.path, f"{node.service.path}.env", f"/etc/rancher/k3s/{node.service.name}.env")
    source = text(node.token.path) if node.token and node.token.path in usual else ""
    if re.search(r'(?m)^"token":', config):
        return HETZNER
    if node.distribution == RKE2:
        # lablabs's role leaves a config like anyone's. Only its variable in the inventory shows it.
        return FEDERAL if re.search(r"(?m)^# BEGIN ANSIBLE MANAGED BLOCK.*\n(?:[^#\n].*\n)*token:", config) else None
    if node.machine.exists("/etc/rancher/k3s/cluster-token"):
        return PYRAT
    if node.service.name == "k3s-node":
        return TECHNO_TIM if re.search(r"\\\n\s*--token ", unit) else K3S_ANSIBLE
    if re.search(r"""(?m)^K3S_TOKEN=['"]|^\t'(?:--token|-t)['=]""", source):
        return SCRIPT
    return K3S_ANSIBLE if re.search(r"(?m)^K3S_TOKEN=|^ExecStart=\S*k3s \w+ --data-dir .* --token ", source) else None
