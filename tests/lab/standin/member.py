"""A server's own member of real etcd, which lives and dies with it."""

import atexit
import ctypes
import os
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path

from . import client
from .process import Fatal
from .stores import EtcdStore


class Member:
    def __init__(self, config):
        self._config = config
        self._tls = config.host.path(f"{config.server_dir}/tls/etcd")
        self.folder = config.host.path(f"{config.server_dir}/db/etcd")
        self.process = None

    @property
    def initialized(self):
        return (self.folder / "member/wal").exists()

    def store(self, urls=None):
        context = client.tls(
            (self._tls / "server-ca.crt").read_bytes(), (self._tls / "client.crt", self._tls / "client.key")
        )
        return EtcdStore(urls or [self._saved()["listen-client-urls"].split(",")[0]], context)

    def start(self, peers):
        """`peers` are the members of the cluster to join, if this one is new."""
        address = self._config.address
        self.folder.mkdir(parents=True, exist_ok=True)
        if not (self.folder / "name").exists():
            (self.folder / "name").write_text(f"{self._config.node_name}-{uuid.uuid4().hex[:8]}")
        settings = {
            "name": (self.folder / "name").read_text(),
            "data-dir": str(self.folder),
            "listen-client-urls": f"https://127.0.0.1:2379,https://{address}:2379",
            "advertise-client-urls": f"https://{address}:2379",
            "listen-peer-urls": f"https://{address}:2380",
            "initial-advertise-peer-urls": f"https://{address}:2380",
            "heartbeat-interval": 500,
            "election-timeout": 5000,
            "strict-reconfig-check": "false",  # So that a practice cluster can grow in seconds.
            "log-level": "error",
            **dict(argument.split("=", 1) for argument in self._config.all("etcd-arg")),
        }
        (self.folder / "config").write_text("".join(f"{key}: {value}\n" for key, value in sorted(settings.items())))
        own = f"{settings['name']}={settings['initial-advertise-peer-urls']}"
        settings["initial-cluster"] = ",".join([own, *(f"{peer['name']}={peer['peerURLs'][0]}" for peer in peers)])
        if peers:
            settings["initial-cluster-state"] = "existing"
            others = self.store([peer["clientURLs"][0] for peer in peers])
            learner = {"peerURLs": [settings["initial-advertise-peer-urls"]], "isLearner": True}
            added = others.call("/v3/cluster/member/add", learner)["member"]
        for prefix, pair, ca in (("", "server-client", "server-ca"), ("peer-", "peer-server-client", "peer-ca")):
            settings[f"{prefix}cert-file"] = self._tls / f"{pair}.crt"
            settings[f"{prefix}key-file"] = self._tls / f"{pair}.key"
            settings[f"{prefix}trusted-ca-file"] = self._tls / f"{ca}.crt"
            settings[f"{prefix}client-cert-auth"] = "true"
        command = [self._config.host.build.etcd, *(f"--{key}={value}" for key, value in settings.items())]
        with (self.folder.parent / "etcd.log").open("a") as output:
            environment = {"ETCD_UNSUPPORTED_ARCH": "arm64"}
            self.process = subprocess.Popen(command, stderr=output, preexec_fn=die_with_parent, env=environment)
        # Killed, since a clean stop would hand leadership over, and k3s does not.
        atexit.register(lambda: (self.process.kill(), self.process.wait()))
        if peers:
            others.call("/v3/cluster/member/promote", {"ID": added["ID"]}, patience=60)

    def snapshot(self, name, folder):
        folder = self._config.host.path(folder or f"{self._config.server_dir}/db/snapshots")
        folder.mkdir(parents=True, exist_ok=True)
        name = f"{name}-{self._config.node_name}-{int(time.time())}"
        command = [Path(self._config.host.build.etcd).with_name("etcdctl"), "snapshot", "save", folder / name]
        command += [f"--endpoints={self.store().urls[0]}", f"--cacert={self._tls}/server-ca.crt"]
        command += [f"--cert={self._tls}/client.crt", f"--key={self._tls}/client.key"]
        if subprocess.run(command, capture_output=True, timeout=120, check=False).returncode:
            raise Fatal("failed to save the snapshot")
        return name

    def _saved(self):
        return dict(line.split(": ", 1) for line in (self.folder / "config").read_text().splitlines())


def die_with_parent():
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)
        if os.getppid() == 1:
            os._exit(1)
