"""The installers that we know, and the variable from which each takes the token."""

from __future__ import annotations

import typing as t


class Installer(t.NamedTuple):
    name: str
    variable: str


K3S_ANSIBLE = Installer("k3s-io/k3s-ansible", "token")
TECHNO_TIM = Installer("timothystewart6/k3s-ansible", "k3s_token")
PYRAT = Installer("PyratLabs/ansible-role-k3s", "k3s_control_token")
LABLABS = Installer("lablabs/ansible-role-rke2", "rke2_token")
FEDERAL = Installer("rancherfederal/rke2-ansible", "host_rke2_config.token")
HETZNER = Installer("kube-hetzner", "k3s_token (cluster_token in v3), and its autoscaler's cloud-init")
SCRIPT = Installer("the install script or k3sup", "K3S_TOKEN, --token or --node-token")
# An inventory that defines one of these variables says more than any file does.
BY_VARIABLE = {installer.variable: installer for installer in (K3S_ANSIBLE, TECHNO_TIM, PYRAT, LABLABS)}
