"""The Kubernetes components that run on a host as processes of their own, as RKE2's do."""

import contextlib
import os
from pathlib import Path

CONTROL_PLANE = {"etcd", "kube-apiserver", "kube-scheduler", "kube-controller-manager"}


def commands(host):
    """Each process's command line, by its id on the host. A folder host's containers work in its folder."""
    found, proc = {}, host.process_folder
    for folder in proc.glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if proc != Path("/proc") or (folder / "cwd").readlink().is_relative_to(host.root):
                found[int(folder.name)] = (folder / "cmdline").read_text(errors="replace")
    return found


def components(host):
    """Each one's process id on the host, by its name."""
    named = {os.path.basename(command.partition("\0")[0]).strip(): pid for pid, command in commands(host).items()}
    return {name: pid for name, pid in named.items() if name in (*CONTROL_PLANE, "kube-proxy")}


def workload_processes(host):
    return {pid for pid, command in commands(host).items() if "KUBERNETES_SERVICE_HOST" in command}


def control_plane(host):
    return {name: pid for name, pid in components(host).items() if name in CONTROL_PLANE}


def whole_control_plane(server):
    return server.wait_for(
        lambda: (found := control_plane(server)).keys() == CONTROL_PLANE and found, "lacks a part of its control plane"
    )
