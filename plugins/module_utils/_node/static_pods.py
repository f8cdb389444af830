"""RKE2's own static pods. They outlive its service, and containerd does not, so no runtime can be asked about them."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import typing as t

from .._clock import Clock
from .._distribution import RKE2
from .._errors import NodeError
from .._printable_text import listing
from .find_k3s_service import Node
from .node_identity import node_name
from .processes import Process, all_processes

ETCD, API_SERVER, KUBE_PROXY = "etcd", "kube-apiserver", "kube-proxy"
CONTROL_PLANE = (API_SERVER, "kube-scheduler", "kube-controller-manager", "cloud-controller-manager", ETCD)
_ETCD_GRACE = 3.0  # It saves within a second. A leader would then wait in vain for a peer that has stopped too.
_KILL_TIMEOUT = 30.0


def static_pod_processes(node: Node, components: t.Collection[str]) -> list[Process]:
    """The etcd, API server or other component in each of these pods."""
    processes = all_processes() if node.distribution == RKE2 else []
    shims = {shim.pid for shim in _shims(node, components, processes)}
    return [
        process
        for process in processes
        if os.path.basename(process.arguments()[0]).strip() in components
        and (process.parent in shims or _looks_like_static_pod(node, process))
    ]


def names_a_file_of(node: Node, process: Process) -> bool:
    folders = tuple(node.machine.locate(f"{node.data_dir}/{role}") + "/" for role in ("server", "agent"))
    paths = (argument.partition("=")[2] for argument in process.arguments())
    return any(os.path.realpath(path).startswith(folders) for path in paths if path.startswith("/"))


def end_static_pods(node: Node, components: t.Collection[str], clock: Clock) -> list[Process]:
    """The service must have stopped. Returns the components' processes, once they have ended."""
    if node.distribution != RKE2:
        return []
    for component in components:  # Or the next kubelet would start the old pod again. RKE2 writes each anew.
        node.machine.remove(f"{node.data_dir}/agent/pod-manifests/{component}.yaml")
    # Only etcd has anything to save. An API server would go on serving its watches for up to a minute.
    stateless = static_pod_processes(node, set(components) - {ETCD})
    kill(stateless, clock)
    members = static_pod_processes(node, {ETCD}.intersection(components))
    _signal_and_wait(members, signal.SIGTERM, clock, _ETCD_GRACE)
    processes = all_processes()
    shims = {shim.pid: shim for shim in _shims(node, components, processes)}
    kill([*members, *(process for process in processes if process.parent in shims), *shims.values()], clock)
    return stateless + members


def kill(processes: list[Process], clock: Clock) -> None:
    if left := _signal_and_wait(processes, signal.SIGKILL, clock, _KILL_TIMEOUT):
        raise NodeError(
            f"{listing(map(str, left))} did not end in {_KILL_TIMEOUT:g} s, although it was killed",
            "Check this host's disk, or reboot the host. Then run again.",
        )


def _signal_and_wait(processes: list[Process], number: int, clock: Clock, seconds: float) -> list[Process]:
    """Returns the processes that still run."""
    for process in processes:
        process.send(number)
    for __ in clock.poll(seconds, interval=0.05):
        if not (processes := list(filter(Process.is_running, processes))):
            break
    return processes


def _looks_like_static_pod(node: Node, process: Process) -> bool:
    """For a runtime other than containerd. RKE2 gives each of its pods FILE_HASH, and files of this node."""
    return process.has_variable("FILE_HASH") and names_a_file_of(node, process) and process.shares_our_network()


def _shims(node: Node, components: t.Collection[str], processes: list[Process]) -> list[Process]:
    """containerd runs a shim for each pod, in the folder that describes the pod. Its children are the containers."""
    pods = {f"{component}-{node_name(node)}" for component in components}
    return [
        process
        for process in processes
        if process.name.startswith("containerd-shim")
        and process.link("cwd").startswith(os.path.join(node.machine.root, ""))
        and process.shares_our_network()
        and _static_pod_of(process) in pods
    ]


def _static_pod_of(shim: Process) -> str | None:
    with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
        annotations = json.loads(shim.read("cwd/config.json"))["annotations"]
        namespace, name, uid = (
            annotations.get(f"io.kubernetes.cri.sandbox-{key}") for key in ("namespace", "name", "uid")
        )
        return str(name) if namespace == "kube-system" and "-" not in (uid or "") else None  # Other uids have dashes.
    return None
