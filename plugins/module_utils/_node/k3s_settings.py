"""k3s's settings, from its flags, its config files and its environment, in k3s's order of precedence."""

from __future__ import annotations

import os
import re
import typing as t

from .._distribution import Distribution
from .._errors import NodeError
from .files_and_commands import Machine
from .service_command import Launch
from .syntax.text_with_origin import Char, Source, Text, Value, plain
from .syntax.yaml_text import Scalar, top_level

_ALIASES = {
    "t": "token",
    "s": "server",
    "d": "data-dir",
    "c": "config",
    "i": "node-ip",
    "l": "log",
    "o": "write-kubeconfig",
}
_ALWAYS_VALUED = ("token", "token-file", "agent-token", "agent-token-file", "server", "data-dir", "config", "node-name")
_NAMED_AS_THEIR_VARIABLE = """
    cluster-init cluster-reset debug selinux supervisor-port apiserver-port apiserver-bind-address lb-server-port
    datastore-endpoint datastore-cafile datastore-certfile datastore-keyfile system-default-registry resolv-conf
    vpn-auth vpn-auth-file cni ingress-controller enable-servicelb cloud-provider-name cloud-provider-config
    node-name-from-cloud-provider-metadata audit-policy-file pod-security-admission-config-file kubelet-path
"""
# The variable that stands for a setting. The braces take K3S_ or RKE2_.
_VARIABLES = {
    **{name: "{}" + name.upper().replace("-", "_") for name in (*_ALWAYS_VALUED, *_NAMED_AS_THEIR_VARIABLE.split())},
    **{f"write-kubeconfig-{part}": "{}KUBECONFIG_" + part.upper() for part in ("mode", "group", "name")},
    "write-kubeconfig": "{}KUBECONFIG_OUTPUT",
    "server": "{}URL",
    "config": "{}CONFIG_FILE",
    "profile": "{}CIS_PROFILE",
    "etcd-s3-access-key": "AWS_ACCESS_KEY_ID",
    "etcd-s3-secret-key": "AWS_SECRET_ACCESS_KEY",
    "etcd-s3-session-token": "AWS_SESSION_TOKEN",
}
_SWITCH = re.compile(
    r"debug|rootless|docker|selinux|with-node-id|cluster-(?:init|reset)|secrets-encryption|embedded-registry"
    r"|disable-.+|protect-kernel-defaults|prefer-bundled-bin|etcd-(?:s3|expose-metrics|disable-snapshots)"
)
_FLAG = re.compile(r"--?([^-=][^=]*)(=)?", re.S)


class SettingValue(t.NamedTuple):
    """One mention of a setting."""

    spelling: str
    value: Value
    origin: str  # flag, config or environment
    start: Char  # Of its name.

    @property
    def name(self) -> str:
        return long_name(self.spelling)


def long_name(spelling: str) -> str:
    return _ALIASES.get(spelling, spelling)


def subcommand(command: list[Text]) -> int | None:
    """Where `server` or `agent` stands."""
    words, at = list(map(plain, command)), 1
    while at < len(words) and words[at].startswith("-"):
        at += 2 if words[at].lstrip("-") in ("d", "data-dir") else 1
    return at if words[at : at + 1] in (["server"], ["agent"]) else None


class Settings:
    def __init__(self, machine: Machine, launch: Launch, distribution: Distribution) -> None:
        self._launch = launch
        self._variables = {name: form.format(distribution.env_prefix) for name, form in _VARIABLES.items()}
        self.config_file = self.absolute(self._config_path() or distribution.config_file)
        self.config_files = _config_files(machine, self.config_file)
        flags = _flags(launch.command, launch.anchor)
        from_files, mentions = _read_config(machine, self.config_files)
        self._effective = from_files + flags
        self._mentions = mentions + flags
        for command in launch.overridden_commands:
            self._mentions += _flags(command, launch.anchor, strict=False)
        self._refuse_two_spellings()

    def absolute(self, path: str) -> str:
        return os.path.normpath(os.path.join(self._launch.directory, path))

    def every(self, name: str) -> list[SettingValue]:
        """The values that count. For a setting that is no list, the last one wins."""
        given = [each for each in self._effective if each.name == name]
        value = self._launch.environment.get(self._variables.get(name, ""))
        return given or ([SettingValue(name, Value(value, value[0]), "environment", value[0])] if value else [])

    def winner(self, name: str) -> SettingValue | None:
        """An empty value hides all before it."""
        return next((given for given in self.every(name)[-1:] if given.value.text), None)

    def mentions(self, name: str) -> list[SettingValue]:
        """Every value, also those that are overridden."""
        variable = self._variables[name]
        assigned = [
            SettingValue(name, Value(v, at), "environment", at)
            for key, v, at in self._launch.assignments
            if key == variable
        ]
        mentions = [each for each in self._mentions if each.name == name]
        return [each for each in mentions + assigned if each.value.text]

    def names(self) -> list[str]:
        """Of every setting that is given."""
        from_variables = (name for name in _VARIABLES if self.every(name))
        return list(dict.fromkeys([*(given.name for given in self._effective), *from_variables]))

    def other_variables(self) -> dict[str, Value]:
        """The variables that stand for no setting, and are not just part of the command line."""
        in_command = {(char.source.path, char.start) for word in self._launch.command for char in word}
        return {
            name: Value(text, text[0])
            for name, text in self._launch.environment.items()
            if text
            and name not in self._variables.values()
            and not any((char.source.path, char.start) in in_command for char in text)
        }

    def apart_from(self, key: str) -> object:
        """All other settings, and the names of all other variables, to compare before and after an edit."""
        own = (key, f"{key}-file")
        listed = [(given.name, given.value.text) for given in self._effective if given.name not in own]
        inherited = [given.value.text for name in _VARIABLES if name not in own for given in self.every(name)]
        return listed, inherited, self._launch.environment.keys() - {self._variables[name] for name in own}

    def _config_path(self) -> str | None:
        words = list(map(plain, self._launch.command))
        named = [plain(self._launch.environment.get(self._variables["config"], []))]
        for word, following in zip(words, [*words[1:], ""]):
            flag, equals, value = word.partition("=")
            named += [value if equals else following] if flag in ("--config", "-c") else []
        path = next(filter(None, named), None)
        if path and re.match(r"https?://", path):
            raise self._launch.anchor.error("the configuration comes from a URL", "Change the token there by hand.")
        return path

    def _refuse_two_spellings(self) -> None:
        spellings = {given.spelling for given in self._effective}
        for given in self._effective:
            if given.spelling != given.name and given.name in spellings:
                raise given.value.error(f"-{given.spelling} and {given.name} are both given, which k3s refuses")


def names_in_config(machine: Machine, config_file: str) -> list[str]:
    return [given.name for given in _read_config(machine, _config_files(machine, config_file))[0]]


def _config_files(machine: Machine, config_file: str) -> list[str]:
    folder = f"{config_file}.d"
    names = [name for name in machine.listdir(folder) if name.lower().endswith((".yaml", ".yml"))]
    drop_ins = [path for name in names if machine.is_link(path := f"{folder}/{name}") or not machine.is_folder(path)]
    for path in [config_file, *drop_ins]:
        if machine.is_link(path) and not machine.exists(path):
            raise NodeError(
                f"{path} is a dangling symlink, over which k3s silently drops configuration",
                "Remove it, or restore its target.",
            )
    return list(filter(machine.exists, [config_file, *drop_ins]))


def _flags(command: list[Text], anchor: Char, *, strict: bool = True) -> list[SettingValue]:
    start = subcommand(command)
    words = command[start + 1 :] if start else []
    flags = []
    while words:
        word = words.pop(0)
        match = _FLAG.match(plain(word))
        if not match:
            # Some versions of k3s stop reading flags here, and others read on.
            if strict and any(plain(later).startswith("-") for later in words):
                raise (word[0] if word else anchor).error("an argument that is no flag stands before further flags")
            break
        name = long_name(match[1])
        takes_next = name in _ALWAYS_VALUED or not (
            _SWITCH.fullmatch(name) or plain(words[0] if words else [])[:1] == "-"
        )
        if match[2]:
            value = Value(word[match.end() :], word[0])
        elif words and takes_next:
            value = Value(words.pop(0), word[0])
        elif name in _ALWAYS_VALUED:
            if strict:
                raise word[0].error(f"--{name} has no value")
            break
        else:
            value = Value([word[0]._replace(value=letter) for letter in "true"], word[0])
        flags.append(SettingValue(match[1], value, "flag", word[0]))
    return flags


def _read_config(machine: Machine, paths: list[str]) -> tuple[list[SettingValue], list[SettingValue]]:
    """The values that count, and all of them."""
    by_key: dict[str, list[SettingValue]] = {}
    mentions = []
    for path in paths:
        source = Source(path, machine.read(path) or b"", utf16=True)
        for key, node, in_flow in top_level(source):
            written = str(key.value).strip() if key.id == "scalar" else ""
            start = Char("", source, key.start_mark.index, key.end_mark.index)
            spelling, values = written.removesuffix("+"), []
            for item in node.value if node.id == "sequence" else [node]:
                flow = in_flow or bool(getattr(node, "flow_style", False))
                scalar = Scalar(source, item, in_flow=flow) if item.id == "scalar" else None
                if long_name(spelling) in _ALWAYS_VALUED and not (scalar and scalar.is_certain):
                    raise source.error(item.start_mark.index, f"the value of {spelling} is not plain text")
                values += [SettingValue(spelling, scalar, "config", start)] if scalar else []
            by_key[spelling] = by_key.get(spelling, []) + values if written.endswith("+") else values
            mentions += values
    return [given for values in by_key.values() for given in values], mentions
