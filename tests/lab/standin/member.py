"""A server's own member of real etcd. With k3s it lives and dies with the server, and with RKE2 it is a static pod."""

import atexit
import contextlib
import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
import zipfile
from pathlib import Path

from . import client, components, membership
from .process import Fatal, Shutdown, log
from .static_pods import StaticPods
from .stores import EtcdStore, Unavailable

# Many members share a few cores. None needs fsync, since a practice host loses its processes but never its cache.
ENVIRONMENT = {"ETCD_UNSUPPORTED_ARCH": "arm64", "ETCD_UNSAFE_NO_FSYNC": "true", "GOMAXPROCS": "1", "GOGC": "400"}


class Member:
    def __init__(self, config):
        self._config = config
        self._tls = config.host.path(f"{config.server_dir}/tls/etcd")
        self._etcdctl = Path(config.host.build.etcd).with_name("etcdctl")
        self.folder = config.host.path(f"{config.server_dir}/db/etcd")
        self.reset_flag = self.folder.with_name("reset-flag")
        self.node_name = config.node_name
        self.process = None
        self._joining = False

    @property
    def initialized(self):
        return (self.folder / "member/wal").exists()

    @property
    def name(self):
        return (self.folder / "name").read_text()

    @property
    def peer_url(self):
        return self._settings()["initial-advertise-peer-urls"]

    def store(self, urls=None):
        context = client.tls(
            (self._tls / "server-ca.crt").read_bytes(), (self._tls / "client.crt", self._tls / "client.key")
        )
        return EtcdStore(urls or [self._settings()["listen-client-urls"].split(",")[0]], context)

    def prepare(self):
        if (self.folder / "tombstone").exists():
            if not self._config.get("server"):
                raise Fatal("tombstone file has been detected but --server is empty")
            log("info", "tombstone file has been detected, removing ${datadir}/server/db to rejoin the cluster")
            self.folder.rename(f"{self.folder}-{int(time.time())}")
        self.folder.mkdir(parents=True, exist_ok=True)
        if not (self.folder / "name").exists():
            self.take_new_name()

    def take_new_name(self):
        (self.folder / "name").write_text(f"{self.node_name}-{uuid.uuid4().hex[:8]}")

    def restore(self, file):
        """k3s gives no cluster token here, so the cluster's id is not the one that it was founded with."""
        command = [self._etcdctl, "snapshot", "restore", file, f"--data-dir={self.folder}", "--initial-cluster-token="]
        command += [f"--initial-cluster=default={self.peer_url}", f"--initial-advertise-peer-urls={self.peer_url}"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            raise Fatal(done.stderr.strip().rpartition("Error: ")[2])

    def start(self, alone=False):
        settings, url = {"name": self.name, **self._settings()}, self._config.get("server")
        initial = {"initial-cluster": f"{self.name}={self.peer_url}"}
        self._joining = not self.initialized and bool(url and self._config.token)
        if self._joining:
            members = membership.join(self, client.Access(url, self._config.token, "server"))
            initial = {"initial-cluster": members, "initial-cluster-state": "existing"}
        (self.folder / "config").write_text("".join(f"{key}: {value}\n" for key, value in sorted(settings.items())))
        settings.update({"force-new-cluster": "true"} if alone else {})
        for prefix, pair, ca in (("", "server-client", "server-ca"), ("peer-", "peer-server-client", "peer-ca")):
            settings[f"{prefix}cert-file"] = self._tls / f"{pair}.crt"
            settings[f"{prefix}key-file"] = self._tls / f"{pair}.key"
            settings[f"{prefix}trusted-ca-file"] = self._tls / f"{ca}.crt"
            settings[f"{prefix}client-cert-auth"] = "true"
        flags, first_start = ([f"--{key}={value}" for key, value in each.items()] for each in (settings, initial))
        (self._run_as_pod if self._config.host.name == "rke2" else self._run_as_child)(flags, first_start)
        threading.Thread(target=self._manage, daemon=True).start()

    def _run_as_child(self, flags, first_start):
        command = [self._config.host.build.etcd, *flags, *first_start]
        with (self.folder.parent / "etcd.log").open("w") as output:
            self.process = subprocess.Popen(command, stderr=output, preexec_fn=die_with_parent, env=ENVIRONMENT)
        # Killed, since a clean stop would hand leadership over, and k3s does not.
        atexit.register(lambda: (self.process.kill(), self.process.wait()))

    def _run_as_pod(self, flags, first_start):
        components.start(self._config, components.KUBELET)
        self.process = StaticPods(self._config).run(
            "etcd",
            flags,
            sorted(self._tls.glob("*.crt")),
            first_start,
            executable=self._config.host.build.etcd,
            environment=ENVIRONMENT,
            log=self.folder.parent / "etcd.log",
        )

    def wait_until_voting(self, alone=False):
        store = self.store()
        while True:
            self.check()
            with contextlib.suppress(Unavailable):
                status = store.call_once("/v3/maintenance/status", {}, timeout=2)
                if status.get("leader") and not status.get("isLearner") and self._is_listed(store, alone):
                    return
            time.sleep(0.1)

    def _is_listed(self, store, alone):
        """Under its name and its address. Only a reset corrects the address."""
        listed = membership.members(store)
        found = [f"{each.get('name', '')}={each['peerURLs'][0]}" for each in listed]
        own = f"{self.name}={self.peer_url}"
        if own in found:
            return True
        if alone:
            store.call_once("/v3/cluster/member/update", {"ID": listed[0]["ID"], "peerURLs": [self.peer_url]})
        else:
            problem = f"this server is not a member of the etcd cluster. Found [{' '.join(found)}], expect: {own}"
            log("info", f"Failed to test etcd connection: {problem}")
            time.sleep(1)
        return False

    def check(self):
        """A member that was removed ends with status 0, and k3s runs on without it."""
        if self.process and self.process.poll():
            if self._joining and not self.initialized:
                raise Shutdown(f"etcd cluster join failed: {self._last_error()}")
            raise Fatal("etcd stopped")

    def _last_error(self):
        lines = (self.folder.parent / "etcd.log").read_text().splitlines() or ["etcd stopped"]
        with contextlib.suppress(ValueError, KeyError):
            return json.loads(lines[-1])["error"]
        return lines[0]

    def _manage(self):
        store = self.store()
        while self.process.poll() is None:
            with contextlib.suppress(Unavailable):
                membership.promote_learners(store)
            time.sleep(1)
        if self.process.returncode == 0:
            (self.folder / "tombstone").touch()
            program = self._config.host.name
            log("info", f"This node has been removed from the cluster - please restart {program} to rejoin the cluster")

    def _settings(self):
        address = self._config.address
        heartbeat, election = (300, 1500) if self._config.host.build.quick else (500, 5000)
        return {
            "data-dir": str(self.folder),
            "listen-client-urls": f"https://127.0.0.1:2379,https://{address}:2379",
            "advertise-client-urls": f"https://{address}:2379",
            "listen-peer-urls": f"https://{address}:2380",
            "initial-advertise-peer-urls": f"https://{address}:2380",
            "heartbeat-interval": heartbeat,
            "election-timeout": election,
            "log-level": "error",
            **dict(argument.split("=", 1) for argument in self._config.all("etcd-arg")),
        }

    def snapshot(self, name, folder, compress=False):
        folder = self._config.host.path(folder or f"{self._config.server_dir}/db/snapshots")
        folder.mkdir(parents=True, exist_ok=True)
        name = f"{name}-{self._config.node_name}-{int(time.time())}"
        command = [self._etcdctl, "snapshot", "save", folder / name]
        command += [
            f"--endpoints={self._saved()['listen-client-urls'].split(',')[0]}",
            f"--cacert={self._tls}/server-ca.crt",
        ]
        command += [f"--cert={self._tls}/client.crt", f"--key={self._tls}/client.key"]
        if subprocess.run(command, capture_output=True, timeout=120, check=False).returncode:
            raise Fatal("failed to save the snapshot")
        if not (compress or self._config.on("etcd-snapshot-compress")):
            return name
        with zipfile.ZipFile(folder / f"{name}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(folder / name, name)
        (folder / name).unlink()
        return f"{name}.zip"

    def _saved(self):
        return dict(line.split(": ", 1) for line in (self.folder / "config").read_text().splitlines())


def die_with_parent():
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)
        if os.getppid() == 1:
            os._exit(1)
