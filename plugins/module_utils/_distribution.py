"""The names, ports and paths in which k3s and RKE2 differ."""

from __future__ import annotations

import typing as t

API_PORT = 6443


class Distribution(t.NamedTuple):
    name: str
    supervisor_port: int

    @property
    def env_prefix(self) -> str:
        return f"{self.name.upper()}_"

    @property
    def route_prefix(self) -> str:
        return f"/v1-{self.name}"

    @property
    def data_dir(self) -> str:
        return f"/var/lib/rancher/{self.name}"

    @property
    def config_file(self) -> str:
        return f"/etc/rancher/{self.name}/config.yaml"

    @property
    def install_script(self) -> str:
        return f"https://get.{self.name}.io"

    @property
    def kubeconfig(self) -> str:
        return f"/etc/rancher/{self.name}/{self.name}.yaml"


K3S = Distribution("k3s", API_PORT)
RKE2 = Distribution("rke2", 9345)
DISTRIBUTIONS = {distribution.name: distribution for distribution in (K3S, RKE2)}


def distribution_at(url: str) -> Distribution:
    """RKE2's supervisor has a port of its own."""
    return RKE2 if url.rstrip("/").endswith(f":{RKE2.supervisor_port}") else K3S
