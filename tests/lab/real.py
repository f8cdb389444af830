"""What differs when K3S_BINARY or RKE2_BINARY names a real one: a release, or a build with its helpers beside it."""

import json
import os
import shutil
from pathlib import Path

from .standin.stores import EtcdStore

REAL_BINARY = os.environ.get("RKE2_BINARY") or os.environ.get("K3S_BINARY")
DISTRIBUTION = "rke2" if os.environ.get("RKE2_BINARY") else "k3s"  # Of the scenarios that name none.
IMAGES = os.environ.get("IMAGES")  # A folder of image archives, as for an air-gapped node.
HAS_PODS = bool(IMAGES or not REAL_BINARY)
# What a real kubelet needs inside a system host.
SYSCTLS = {
    "vm/overcommit_memory": 1,
    "vm/panic_on_oom": 0,
    "kernel/panic": 10,
    "kernel/panic_on_oops": 1,
    "kernel/keys/root_maxkeys": 1000000,
    "kernel/keys/root_maxbytes": 25000000,
}


def settings():
    kubelet = ["cgroups-per-qos=false", "enforce-node-allocatable=", "feature-gates=KubeletInUserNamespace=true"]
    if not Path("/sys/fs/cgroup/cgroup.controllers").exists():
        kubelet.append("fail-cgroupv1=false")
    proxy = ["conntrack-max-per-core=0", "iptables-localhost-nodeports=false"]  # Else it writes to /proc/sys.
    return {"snapshotter": "native", "kubelet-arg": kubelet, "kube-proxy-arg": proxy}


def helpers():
    """A release unpacks its own."""
    binary = Path(REAL_BINARY).resolve()
    return (
        [path for path in binary.parent.iterdir() if path != binary] if binary.with_name("containerd").exists() else []
    )


def nspawn_options():
    """The helpers keep their path, as one may name another by it."""
    return ["--capability=all", "--bind=/dev/kmsg", *(f"--bind-ro={path.parent}" for path in helpers()[:1])]


def prepare(host):
    """After each boot."""
    if host.init == "openrc":  # It mounts a second /sys, which hides the cgroups.
        host.run(["umount", "--lazy", "/sys"])
    # Pods need forwarding, and nspawn has made the settings of the host's own network read-only.
    host.run(["sh", "-ec", "mount -t proc proc /mnt; mount --bind /mnt/sys/net /proc/sys/net; umount /mnt"])
    for name, value in SYSCTLS.items():
        host.write(f"/etc/sysctls/{name}", f"{value}\n")
        host.run(["mount", "--bind", f"/etc/sysctls/{name}", f"/proc/sys/{name}"])
    for helper in helpers():
        link = host.path(f"/usr/local/sbin/{helper.name}")
        if not link.is_symlink():
            link.symlink_to(helper)
    # Without one, k3s would give its pods a public name server.
    host.write("/etc/resolv.conf", f"nameserver {host.address.rpartition('.')[0]}.1\n", 0o644)


def install(host):
    """As on an air-gapped host. RKE2's units and its script are where its release archive has them."""
    binary = Path(REAL_BINARY).resolve()
    host.write(f"/usr/local/bin/{host.program}", binary.read_bytes(), 0o755)
    for file in [*binary.parent.glob("rke2-killall.sh"), *binary.parents[1].glob("lib/systemd/system/rke2-*")]:
        host.write(f"/usr/local/{file.relative_to(binary.parents[1])}", file.read_bytes(), file.stat().st_mode & 0o755)
    add_images(host)


def add_images(host):
    if IMAGES:
        shutil.copytree(IMAGES, host.path(f"/var/lib/rancher/{host.program}/agent/images"), dirs_exist_ok=True)


class LoopbackEtcd(EtcdStore):
    """Real k3s serves etcd's JSON only on the host's own loopback."""

    _POST = """
import http.client, ssl, sys
tls, path, body = sys.argv[1:]
context = ssl.create_default_context(cafile=f"{tls}/server-ca.crt")
context.load_cert_chain(f"{tls}/client.crt", f"{tls}/client.key")
connection = http.client.HTTPSConnection("127.0.0.1", 2382, context=context, timeout=15)
connection.request("POST", path, body)
print(connection.getresponse().read().decode())
"""

    def __init__(self, server):
        super().__init__([])
        self._server = server

    def call_once(self, path, body, timeout=15):
        command = ["python3", "-c", self._POST, f"{self._server.server_dir}/tls/etcd", path, json.dumps(body)]
        reply = json.loads(self._server.run(command).stdout)
        assert "header" in reply, reply
        return reply
