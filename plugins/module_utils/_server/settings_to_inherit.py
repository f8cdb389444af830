"""How a server runs the cluster: the settings, variables and files that a new server should have too."""

from __future__ import annotations

import base64
import os
import re
import stat
import typing as t

from .._facts.join_facts import Setup, SetupFile
from .._facts.k3s_settings import (
    is_per_node,
    is_per_node_variable,
    is_secret,
    is_secret_variable,
    placeholder,
    shared_values,
)
from .._node.files_and_commands import FILE_LIMIT
from .._node.find_k3s_service import Node

_PATH = re.compile(r"(?:^|[=,])(/[^\s,&=?]+)")
# As registries.yaml names its CA, an admission configuration its plugins' files, and a kubeconfig its certificates.
_PATH_IN_YAML = re.compile(r"""(?m)^[ \t-]*[\w-]*(?:[fF]ile|path|authority|certificate|key):[ \t]*["']?(/[^\s"']+)""")
_OUTPUT = re.compile(r"-*(?:audit-log-path|log-file|log-outputs)=")
_K3S_OWN = re.compile(
    r"(?:agent|data)/.*|server/(?:db/.*|cred/(?:passwd|ipsec\.psk|encryption-.*|.*\.kubeconfig)"
    r"|tls/(?:etcd/.*|(?:client|serving)-.*|.*-ca(?:\.nochain)?\.(?:crt|key)|service(?:\.current)?\.key))"
)


class ServerSetup:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.secrets: dict[str, str] = {}  # By placeholder.
        self._files: dict[str, SetupFile] = {}
        self.facts: Setup = {"settings": {}, "environment": {}, "files": []}
        for name in node.configuration.names():
            values = [] if is_per_node(name) else shared_values(name, node.settings(name))
            if values:
                self.facts["settings"][name] = [self._hide(v) if is_secret(name, v) else v for v in values]
            for value in values:
                self._add_named(name, value)
        for name, given in node.configuration.other_variables().items():
            if not is_per_node_variable(name):
                is_hidden = is_secret_variable(name, given.text)
                self.facts["environment"][name] = self._hide(given.text) if is_hidden else given.text
                self._add_named(name, given.text)
        if not node.setting("private-registry"):
            self._add(f"/etc/rancher/{node.distribution.name}/registries.yaml", None)
        for path in self._below("server/manifests"):
            if path.endswith(".skip"):
                self._add(path, None)
        self.facts["files"] = list(self._files.values())

    def _hide(self, secret: str) -> str:
        self.secrets[placeholder(secret)] = secret
        return placeholder(secret)

    def _add_named(self, setting: str, value: str) -> None:
        for path in [] if _OUTPUT.match(value) else map(os.path.normpath, _PATH.findall(value)):
            is_config_folder = value.lstrip("-").startswith("config-dir=") or setting.endswith("-bin-dir")
            for each in self._below(path) if is_config_folder else [path]:
                self._add(each, setting)

    def _add(self, path: str, setting: str | None) -> None:
        machine, data_dir = self._node.machine, self._node.data_dir
        whole = os.path.join(data_dir, path)
        status, folder = machine.stat(whole), machine.stat(os.path.dirname(whole))
        if path in self._files or not status or not folder or not stat.S_ISREG(status.st_mode):
            return
        if _K3S_OWN.fullmatch(os.path.relpath(whole, data_dir)) or whole.startswith(("/proc/", "/sys/", "/run/")):
            return
        content = machine.read(whole) if status.st_size <= FILE_LIMIT else None
        self._files[path] = {
            "path": path,
            "setting": setting,
            "content": None if content is None else self._hide(f"base64:{base64.b64encode(content).decode()}"),
            "mode": stat.S_IMODE(status.st_mode),
            "folder_mode": stat.S_IMODE(folder.st_mode),
        }
        for named in _PATH_IN_YAML.findall((content or b"").decode(errors="replace")):
            self._add(os.path.normpath(named), setting)

    def _below(self, folder: str) -> t.Iterator[str]:
        machine, whole = self._node.machine, os.path.join(self._node.data_dir, folder)
        for name in machine.listdir(whole):
            descends = machine.is_folder(f"{whole}/{name}") and not machine.is_link(f"{whole}/{name}")
            yield from self._below(f"{folder}/{name}") if descends else [f"{folder}/{name}"]


def file_content(secret: str) -> bytes:
    return base64.b64decode(secret.removeprefix("base64:"))
