"""k3s in a container, whose token is in the container's definition."""

from __future__ import annotations

import contextlib
import re
import typing as t

from .._errors import NodeError
from .files_and_commands import Machine

ENGINES = ("docker", "docker-compose", "podman", "podman-compose", "nerdctl", "k3d")
K3S_IMAGE = re.compile(r"(?<!github\.com/)(?<!/etc/)(?<!/lib/)(?<![\w.])rancher/k3s(?![\w/.-])")
_IMAGE = re.compile(rb"""(?mi)(?:^[ \t]*|")image"?[:=][ "']*[\w./:-]{0,200}rancher/k3s(?![\w/-])""")
_VOLUMES = ("/var/lib/docker/volumes", "/var/lib/containers/storage/volumes")
_COMPOSE_FILE = re.compile(r"(?:docker-)?compose[\w.-]*\.ya?ml")
_MOST_FOLDERS = 100


def container_refusal(evidence: str) -> NodeError:
    return NodeError(
        f"{evidence} shows k3s in a container, which is not supported",
        "Change the token in the container's definition and create it anew, and leave this host out of the run.",
    )


def k3s_container(machine: Machine) -> str | None:
    """A file that shows one."""
    for path in definitions(machine):
        with contextlib.suppress(NodeError):
            if _IMAGE.search(machine.read(path) or b""):
                return path
    for volume in (folder for top in _VOLUMES for folder in _inside(machine, top)):
        with contextlib.suppress(NodeError):
            if any(machine.exists(f"{volume}/_data/{name}") for name in ("agent/client-kubelet.crt", "server/token")):
                return volume
    return None


def definitions(machine: Machine) -> t.Iterator[str]:
    """Compose files with their environment files, Podman's units, and Docker's records of its containers."""
    for project in (folder for top in ("/srv", "/opt") for folder in (top, *_inside(machine, top))):
        files = _inside(machine, project)
        composed = [path for path in files if _COMPOSE_FILE.fullmatch(path.rpartition("/")[2])]
        yield from composed + [path for path in files if composed and path.endswith(".env")]
    yield from _inside(machine, "/etc/containers/systemd")
    yield from (f"{folder}/config.v2.json" for folder in _inside(machine, "/var/lib/docker/containers"))


def _inside(machine: Machine, folder: str) -> list[str]:
    with contextlib.suppress(NodeError):  # These are often closed to all but root.
        return [f"{folder}/{name}" for name in machine.listdir(folder)[:_MOST_FOLDERS]]
    return []
