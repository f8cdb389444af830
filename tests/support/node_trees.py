"""A node's file tree in a folder."""

from pathlib import Path

from ansible_collections.k3stoken.fleet.plugins.module_utils._node.files_and_commands import Machine
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.find_k3s_service import discover

UNIT = "/etc/systemd/system/k3s.service"
ENV = "/etc/default/k3s"
CONFIG = "/etc/rancher/k3s/config.yaml"


class Link(str):
    __slots__ = ()


def unit(arguments="agent", more=""):
    return f"[Service]\nEnvironmentFile=-{ENV}\n{more}\nExecStart=/usr/local/bin/k3s {arguments}\n"


def plant(root, files):
    for name, content in files.items():
        path = Path(root, name.lstrip("/"))
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, Link):
            path.symlink_to(content)
        else:
            path.write_bytes(content.encode(errors="surrogateescape") if isinstance(content, str) else content)
            path.chmod(0o644)
    return root


def layout_files(layout):
    return {name: file["text"].encode(file["encoding"]) for name, file in layout["files"].items()}


def node_in(root, files=None, service=None):
    return discover(Machine(str(plant(root, files or {}))), service)


def contents(root):
    return {
        f"/{p.relative_to(root)}": p.read_bytes() for p in Path(root).rglob("*") if not p.is_symlink() and p.is_file()
    }
