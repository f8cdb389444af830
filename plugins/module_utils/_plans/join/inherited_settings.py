"""What a new server takes over from the others, so that it runs the cluster as they do."""

from __future__ import annotations

import dataclasses
import re
import typing as t

from ..._errors import RefusedError
from ..._facts.join_facts import ExistingServerFacts, Settings, SetupFile
from ..._facts.k3s_settings import is_placeholder, placeholder, shared_values
from ..._printable_text import printable

# k3s refuses a server that differs in one of these. RKE2 derives such settings from the last three.
_MUST_MATCH = re.compile(
    r"(cluster|service)-cidr|cluster-(dns|domain)|flannel-(backend|ipv6-masq|external-ip)|egress-selector-mode"
    r"|embedded-registry|supervisor-metrics|secrets-encryption(-provider)?"
    r"|disable-(cloud-controller|helm-controller|network-policy)|cni|enable-servicelb|cloud-provider-name"
)
_DEFAULTS = {
    "cluster-cidr": "10.42.0.0/16",
    "service-cidr": "10.43.0.0/16",
    "cluster-domain": "cluster.local",
    "flannel-backend": "vxlan",
    "egress-selector-mode": "agent",
    "secrets-encryption-provider": "aescbc",
    "https-listen-port": "6443",
    "cni": "canal",
}
_DEFAULT_VARIES = ("cluster-dns", "secrets-encryption")
_OF_THE_CONTROL_PLANE = re.compile(r"(kube-(apiserver|scheduler|.*controller)|helm|audit|pod-security).*|server/.*")
_SOURCE = "or name the server to follow in k3stoken_settings_from."

SourceServers = t.Mapping[str, ExistingServerFacts]


@dataclasses.dataclass
class InheritedSettings:
    settings: Settings = dataclasses.field(default_factory=dict)
    environment: dict[str, str] = dataclasses.field(default_factory=dict)
    files: list[SetupFile] = dataclasses.field(default_factory=list)
    holders: dict[str, str] = dataclasses.field(default_factory=dict)  # The server that has each secret.

    def lines(self) -> t.Iterator[str]:
        yield from (printable(f"{key}: {', '.join(values)}") for key, values in self.settings.items())
        yield from (printable(f"{name}={value}") for name, value in self.environment.items())
        for file in self.files:
            fate = f"mode {file['mode']:04o}" if file["content"] else "too large, so it is yours to copy first"
            yield printable(f"the file {file['path']} ({fate})")


def inherit(sources: SourceServers, wanted: Settings, own: t.Collection[str]) -> InheritedSettings:
    """The user's `wanted` settings win, and so do the host's `own`, unless k3s requires a match."""
    taken = InheritedSettings()
    _check_matches(sources, wanted)
    for key in dict.fromkeys(key for server in sources.values() for key in server["setup"]["settings"]):
        given = {host: server["setup"]["settings"].get(key, []) for host, server in _concerned(sources, key).items()}
        overrides_own = _MUST_MATCH.fullmatch(key) or key in ("disable", "tls-san")
        if key in wanted or (key in own and not overrides_own) or not any(given.values()):
            continue
        if key == "tls-san":  # Each may list its own names, and one more does no harm.
            taken.settings[key] = list(dict.fromkeys(name for names in given.values() for name in names))
            continue
        if len({_meaning(key, values) for values in given.values()}) > 1:
            raise _disagreement(
                key, {h: ", ".join(v) for h, v in given.items()}, f"Set it in k3stoken_config, {_SOURCE}"
            )
        host = next(host for host, values in given.items() if values)
        taken.settings[key] = given[host]
        taken.holders.update(dict.fromkeys(filter(is_placeholder, given[host]), host))
    for name in dict.fromkeys(name for server in sources.values() for name in server["setup"]["environment"]):
        if name not in own:
            host, value = _agreed(name, {h: server["setup"]["environment"].get(name) for h, server in sources.items()})
            taken.environment[name] = value
            taken.holders.update({value: host} if is_placeholder(value) else {})
    _inherit_files(taken, sources, wanted)
    return taken


def _inherit_files(taken: InheritedSettings, sources: SourceServers, wanted: Settings) -> None:
    files = {host: {file["path"]: file for file in server["setup"]["files"]} for host, server in sources.items()}
    named = " ".join(value for values in wanted.values() for value in values)
    for path, file in {path: file for of_host in files.values() for path, file in of_host.items()}.items():
        setting = file["setting"]
        if setting and setting not in taken.settings and setting not in taken.environment and path not in named:
            continue
        # A file that no setting names counts by being there, so its absence is a difference too.
        hosts = [host for host in _concerned(sources, setting or path) if path in files[host] or not setting]
        contents = {host: files[host][path]["content"] or "large" if path in files[host] else None for host in hosts}
        if any(contents.values()):
            host, content = _agreed(f"the file {path}", contents)
            taken.files.append(files[host][path])
            taken.holders.update({content: host} if is_placeholder(content) else {})


def _concerned(sources: SourceServers, name: str) -> SourceServers:
    """With split roles, only the servers that run a part have a say in its settings."""
    if _OF_THE_CONTROL_PLANE.fullmatch(name):
        return {host: server for host, server in sources.items() if server["apiserver"]} or sources
    if name.startswith("etcd-"):
        return {host: server for host, server in sources.items() if server["datastore"] == "etcd"} or sources
    return sources


def _meaning(key: str, values: list[str]) -> frozenset[str]:
    meant = {value.lstrip("-") if key.endswith("-arg") else value for value in shared_values(key, values)}
    return frozenset(meant - {"false"} or filter(None, [_DEFAULTS.get(key)]))


def _check_matches(sources: SourceServers, wanted: Settings) -> None:
    for written, values in wanted.items():
        key = written.removesuffix("+")
        theirs = [server["setup"]["settings"].get(key, []) for server in sources.values()]
        # The user's secret value shows only as its placeholder.
        known = {placeholder(value): value for each in theirs for value in each}
        ours = [known.get(value, value) for value in values]
        if key == "disable":
            matches = any(
                ("servicelb" in each) == ("servicelb" in _meaning(key, ours + each * (key != written)))
                for each in theirs
            )
            key = "whether `disable` lists servicelb"
        elif _MUST_MATCH.fullmatch(key) and (any(theirs) or key not in _DEFAULT_VARIES):
            matches = any(_meaning(key, each) == _meaning(key, ours + each * (key != written)) for each in theirs)
        else:
            continue
        if not matches:
            raise RefusedError(f"All servers must agree on {key}, and the cluster has another value", "Leave it out.")


def _agreed(what: str, by_host: t.Mapping[str, str | None]) -> tuple[str, str]:
    if len(set(by_host.values())) > 1:
        raise _disagreement(what, by_host, f"Make them agree, {_SOURCE}")
    host, value = next(iter(by_host.items()))
    return host, str(value)


def _disagreement(what: str, by_host: t.Mapping[str, str | None], advice: str) -> RefusedError:
    views = "; ".join(f"{host} has {value or 'none'}" for host, value in by_host.items())
    return RefusedError(printable(f"The servers disagree on {what}: {views}"), advice)
