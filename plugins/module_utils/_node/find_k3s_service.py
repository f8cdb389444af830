"""Which service makes this machine a node, and where its tokens come from."""

from __future__ import annotations

import contextlib
import os
import typing as t

from .._distribution import DISTRIBUTIONS, K3S, Distribution
from .._errors import InputError, NodeError, NotInstalledError, UnknownRoleError
from .._tokens.token_formats import Token, parse_token
from .files_and_commands import Machine
from .k3s_in_container import ENGINES, K3S_IMAGE, container_refusal, k3s_container
from .k3s_settings import Settings, SettingValue, subcommand
from .openrc import openrc_candidates
from .service_command import Candidate, Launch, Service
from .syntax.text_with_origin import Source, Value, plain, strip
from .systemd import system_candidates, user_candidates

# ansible-role-k3s writes this on every node, also where nothing reads it.
_INSTALLER_COPY = "/etc/rancher/k3s/cluster-token"
# What a run of the service, or a restore onto a fresh host, leaves. Users put images and manifests there beforehand.
_TRACES_OF_A_ROLE = {
    "server": (
        *("server/token", "server/cred/passwd", "server/db/etcd", "server/k3stoken"),
        *("agent/pod-manifests/etcd.yaml", "agent/pod-manifests/kube-apiserver.yaml"),
    ),
    "agent": ("agent/client-kubelet.crt", "agent/server-ca.crt", "agent/k3stoken"),
}
_TRUE = ("1", "t", "T", "true", "True", "TRUE")


class Credential(t.NamedTuple):
    token: Token
    key: str  # token or agent-token
    origin: str  # flag, config, environment, token-file or data-dir
    value: Value

    @property
    def path(self) -> str:
        return self.value.path

    def describe(self) -> dict[str, str]:
        return {"kind": self.token.kind, "fingerprint": self.token.fingerprint, "source": self.path}


class Node:
    def __init__(self, machine: Machine, service: Service, launch: Launch, distribution: Distribution, role: str):
        self.machine = machine
        self.service = service
        self.launch = launch
        self.binary = launch.binary
        self.distribution = distribution
        self.role = role
        self.configuration = Settings(machine, launch, distribution)
        default_dir = f"{service.user.home}/.rancher/{distribution.name}" if service.user else distribution.data_dir
        self.data_dir = self.configuration.absolute(self.setting("data-dir") or default_dir)
        self.server_dir = f"{self.data_dir}/server"
        self.server_url = self.setting("server")
        self.token = self._credential("token")
        self.agent_token = self._credential("agent-token") if role == "server" else None
        if role == "server" and not self.token and (saved := self._in_file(f"{self.server_dir}/token")) and saved.text:
            self.token = _credential(saved, "token", "data-dir")
        self.shadowed = self._shadowed()

    def setting(self, name: str) -> str | None:
        given = self.configuration.winner(name)
        return given.value.text if given else None

    def settings(self, name: str) -> list[str]:
        return [given.value.text for given in self.configuration.every(name)]

    def enabled(self, name: str) -> bool:
        return self.setting(name) in _TRUE

    @property
    def log_file(self) -> str | None:
        """With a log file, k3s writes nothing to the journal, and reports to systemd at once that it is ready."""
        path = self.setting("log")
        return self.configuration.absolute(path) if path else None

    def describe(self) -> dict[str, t.Any]:
        return {
            "distribution": self.distribution.name,
            "role": self.role,
            "service": self.service.name,
            "server": self.server_url,
            "data_dir": self.data_dir,
            "token": self.token.describe() if self.token else None,
            "agent_token": self.agent_token.describe() if self.agent_token else None,
            "shadowed": [credential.describe() for credential in self.shadowed],
        }

    def _credential(self, key: str) -> Credential | None:
        """A token file beats a token, wherever each is named."""
        named = self.configuration.winner(f"{key}-file")
        if named:
            return self._named_file(named, key)
        given = self.configuration.winner(key)
        return _credential(given.value, key, given.origin) if given else None

    def _named_file(self, named: SettingValue, key: str) -> Credential:
        path = self.configuration.absolute(named.value.text)
        value = self._in_file(path)
        if value is None or not value.text:
            problem = "empty" if value else "a dangling symlink" if self.machine.is_link(path) else "missing"
            raise named.value.error(f"the token file {path} is {problem}", "Put the token in it.")
        return _credential(value, key, "token-file")

    def _in_file(self, path: str) -> Value | None:
        content = self.machine.read(path)
        if content is None:
            return None
        source = Source(path, content)
        if source.text.startswith("\ufeff"):
            raise source.error(0, "k3s takes the byte-order mark for part of the token", "Save the file without it.")
        return Value(strip(source.chars(), None), Source(path, b" ").chars()[0])

    def _shadowed(self) -> list[Credential]:
        copies = []
        for key in ("token", "agent-token"):
            for given in self.configuration.mentions(key) + self.configuration.mentions(f"{key}-file"):
                with contextlib.suppress(NodeError):  # k3s never looks at these, so they may be anything.
                    named = given.name != key
                    copies.append(
                        self._named_file(given, key) if named else _credential(given.value, key, given.origin)
                    )
        with contextlib.suppress(NodeError):
            value = self._in_file(_INSTALLER_COPY) if self.distribution == K3S else None
            copies += [_credential(value, "token", "token-file")] if value else []

        def place(credential: Credential) -> tuple[str, int]:
            return self.machine.resolve(credential.path), credential.value.last.start

        used = {place(credential) for credential in (self.token, self.agent_token) if credential}
        return list({place(copy): copy for copy in copies if place(copy) not in used}.values())


def _credential(value: Value, key: str, origin: str) -> Credential:
    try:
        value.text.encode()
        return Credential(parse_token(value.text), key, origin, value)
    except InputError as error:
        raise value.error(error.cause, error.next_step) from None
    except UnicodeEncodeError:
        raise value.error("the token is not UTF-8", "Save the file as UTF-8.") from None


def discover(machine: Machine, service: str | None = None) -> Node:
    candidates = system_candidates(machine) + openrc_candidates(machine)
    nodes = _nodes_among(machine, candidates, service)
    if not nodes:
        candidates += user_candidates(machine)
        nodes = _nodes_among(machine, candidates, service)
    if not nodes:
        _refuse_absence(machine, candidates, service)
    if len(nodes) > 1:  # A unit that installs k3s may well speak of `k3s server`.
        nodes = [node for node in nodes if "Type=oneshot" not in node.text or _runs_a_node(machine, node)] or nodes
    nodes = [node for node in nodes if node.in_use] or nodes
    if {node.service.name for node in nodes} == {"rke2-server", "rke2-agent"} and not nodes[0].in_use:
        nodes = _rke2_that_has_run(machine, nodes)
    if len(nodes) > 1:
        raise NodeError(
            f"This host has more than one service: {', '.join(node.service.path for node in nodes)}",
            "Name the one to work on, with k3stoken_service or --service.",
        )
    return _read_node(machine, nodes[0])


def distribution_with_data(machine: Machine) -> Distribution:
    """A guess, for where no service need be there. It must not fail for a user who may not look."""
    return next((each for each in DISTRIBUTIONS.values() if os.path.isdir(machine.locate(each.data_dir))), K3S)


def _nodes_among(machine: Machine, candidates: list[Candidate], service: str | None) -> list[Candidate]:
    if service:
        return [candidate for candidate in candidates if candidate.service.name == service.removesuffix(".service")]
    return [candidate for candidate in candidates if candidate.looks_like_a_node or _runs_a_node(machine, candidate)]


def _launch(machine: Machine, candidate: Candidate) -> Launch:
    launch = candidate.read()
    if launch.distribution:
        return launch
    from .wrapper_scripts import unwrapped  # Few nodes have one, and each compiles all that it imports.

    return unwrapped(machine, launch)


def _runs_a_node(machine: Machine, candidate: Candidate) -> bool:
    try:
        launch = _launch(machine, candidate)
    except NodeError:
        return False
    return launch.distribution is not None and subcommand(launch.command) is not None


def _rke2_that_has_run(machine: Machine, nodes: list[Candidate]) -> list[Candidate]:
    """RKE2 ships both units everywhere. With neither enabled, its data shows which it was."""
    node = _read_node(machine, nodes[0])
    for role, traces in _TRACES_OF_A_ROLE.items():
        if any(machine.exists(f"{node.data_dir}/{trace}") for trace in traces):
            return [each for each in nodes if each.service.name.endswith(role)]
    if node.token:
        raise UnknownRoleError(
            "RKE2 has a token here and has never run, so it is unclear whether this host is a server or an agent",
            "Join the host, or name its service with k3stoken_service or --service.",
        )
    raise NotInstalledError("RKE2 is installed here, and was never set up", "Join this host first.")


def _refuse_absence(machine: Machine, candidates: list[Candidate], service: str | None) -> t.NoReturn:
    if service:
        raise NotInstalledError(f"This host has no k3s or RKE2 service named {service}", "Check the name.")
    for candidate in candidates:
        if candidate.service.name.startswith(tuple(DISTRIBUTIONS)) or K3S_IMAGE.search(candidate.text):
            _read_node(machine, candidate)
    for distribution in DISTRIBUTIONS.values():
        if machine.exists(f"{distribution.data_dir}/agent/client-kubelet.crt"):
            raise NodeError(
                f"{distribution.data_dir} is a node's, but no service that starts {distribution.name} was found",
                "Name its service with k3stoken_service, or leave this host out.",
            )
    container = k3s_container(machine)
    if container:
        raise container_refusal(container)
    raise NotInstalledError("This host has no k3s or RKE2 service", "Check that it is the right host.")


def _read_node(machine: Machine, candidate: Candidate) -> Node:
    launch = _launch(machine, candidate)
    at = subcommand(launch.command)
    if os.path.basename(launch.binary) in ENGINES:
        raise container_refusal(candidate.service.path)
    if launch.distribution is None or at is None:
        raise launch.anchor.error(
            "the service does not start `k3s server` or `k3s agent` itself, and a wrapper can give k3s any token",
            "Have it start the binary directly, or change this node's token by hand.",
        )
    return Node(machine, candidate.service, launch, launch.distribution, plain(launch.command[at]))
