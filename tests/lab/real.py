"""What differs when K3S_BINARY names a real k3s: a release, or a binary with containerd and the rest beside it."""

import os
from pathlib import Path

REAL_K3S = os.environ.get("K3S_BINARY")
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
    binary = Path(REAL_K3S).resolve()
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
    for name, value in SYSCTLS.items():
        host.write(f"/etc/sysctls/{name}", f"{value}\n")
        host.run(["mount", "--bind", f"/etc/sysctls/{name}", f"/proc/sys/{name}"])
    for helper in helpers():
        link = host.path(f"/usr/local/sbin/{helper.name}")
        if not link.is_symlink():
            link.symlink_to(helper)
