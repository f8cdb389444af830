"""The container runtime. Each container is a process under a shim, and both outlive the service that asked for them."""

import contextlib
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

BUNDLES = "/run/k3s/containerd/io.containerd.runtime.v2.task/k8s.io"
SHIM = Path(__file__).with_name("shim.py")


class Container:
    """One container stands for its whole pod."""

    def __init__(self, bundle):
        self.bundle = bundle

    @classmethod
    def run(cls, host, namespace, name, uid, argv, executable=sys.executable, environment=None, log=os.devnull):
        """Without an executable of its own, `argv[0]` is only the name that Python runs under."""
        bundle = host.path(BUNDLES) / hashlib.sha256(os.urandom(8)).hexdigest()
        bundle.mkdir(parents=True)
        python = {"PYTHONHOME": sys.base_prefix, "PYTHONPATH": os.pathsep.join(sys.path), "PYTHONUTF8": "1"}
        pod = {"namespace": namespace, "name": name, "uid": uid}
        config = {
            "annotations": {f"io.kubernetes.cri.sandbox-{key}": value for key, value in pod.items()},
            "process": {"args": list(map(str, argv)), "env": {**python, **(environment or {})}},
            "executable": str(executable),
            "log": str(log),
        }
        (bundle / "config.json").write_text(json.dumps(config))
        # Go leaves open whatever descriptors it inherited, so each shim gets those of whoever started k3s or RKE2.
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
        subprocess.run([sys.executable, "-IS", SHIM], cwd=bundle, close_fds=False, check=True, **streams)
        return cls(bundle)

    def _about(self, key):
        return json.loads((self.bundle / "config.json").read_text())["annotations"][f"io.kubernetes.cri.sandbox-{key}"]

    name = property(lambda self: self._about("name"))
    uid = property(lambda self: self._about("uid"))

    def pid(self, of="init"):
        """0 once it has ended. A process id may be used again, so the working folder must match too."""
        with contextlib.suppress(OSError, ValueError):
            pid = int((self.bundle / f"{of}.pid").read_text())
            return pid if Path(f"/proc/{pid}/cwd").samefile(self.bundle) else 0
        return 0

    def poll(self):
        """As a subprocess does."""
        if self.pid():
            return None
        for _ in range(50):
            with contextlib.suppress(OSError, ValueError):
                return int((self.bundle / "status").read_text())
            time.sleep(0.01)
        return -signal.SIGKILL

    returncode = property(poll)

    def remove(self):
        for of in ("init", "shim"):
            while pid := self.pid(of):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
                time.sleep(0.01)
        shutil.rmtree(self.bundle, ignore_errors=True)


def containers(host):
    return [Container(pid.parent) for pid in sorted(host.path(BUNDLES).glob("*/init.pid"))]


def remove_all(host):
    for container in containers(host):
        container.remove()
