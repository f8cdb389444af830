"""Every certificate of a node: in its files, and on its ports, where a process can go on serving an old one."""

from __future__ import annotations

import contextlib
import typing as t

from .._clock import Clock
from .._cluster.https_transport import served_certificate
from .._errors import ClusterError, InputError
from .._facts.certificates import CertificateFacts, CertificateKind, NodeCertificates, describe_certificate, invalid
from .._node.certificate_files import CertificateFiles, facts_of
from .._node.find_k3s_service import Node
from .._urls import split_url, url_of
from .k3s_server import Server
from .serving_certificate import cached_certificate

_PROBE_TIMEOUT = 2.0
_KUBELET_PORT = 10250
_LOOPBACK_PORTS = {"scheduler": 10259, "controller-manager": 10257}


class _Port(t.NamedTuple):
    owner: str
    url: str
    kind: CertificateKind | None  # None where only a certificate from the node's files counts.
    client_cert: tuple[str, str] | None = None  # An older etcd ends the handshake of a client that shows none.


def survey_certificates(node: Node, clock: Clock) -> NodeCertificates:
    files = CertificateFiles(node)
    found, ports = [*files.cas, *files.server_leaves(), *files.agent_leaves()], list(_kubelet_port(node))
    if node.role == "server":
        server = Server(node, clock)
        cached = cached_certificate(server)
        found += [cached] if cached else []
        ports += _server_ports(server, cached["kind"] if cached else "serving")
    kinds = {each["id"]: each["kind"] for each in found}
    found += [served for port in ports if (served := _served_at(port, files, kinds))]
    return {"now": clock.now(), "found": sorted(found, key=lambda each: each["expires"] or 0)}


def explained(trouble: str | None, certificates: NodeCertificates) -> str | None:
    """A server with an invalid certificate fails in ways that do not name the certificate."""
    causes = [each for each in invalid(certificates) if each["kind"] != "user"] if trouble else []
    causes.sort(key=lambda each: each["kind"] != "ca")
    return describe_certificate(causes[0], certificates["now"]) if causes else trouble


def _served_at(
    port: _Port, files: CertificateFiles, kinds: t.Mapping[str | None, CertificateKind]
) -> CertificateFacts | None:
    with contextlib.suppress(ClusterError, InputError):
        leaf = served_certificate(port.url, _PROBE_TIMEOUT, port.client_cert)
        facts = facts_of(leaf, f"{port.owner}'s port {split_url(port.url).port}", "leaf")
        kind = kinds.get(facts["id"]) or files.kind_by_issuer(leaf, port.kind or "leaf")
        return {**facts, "kind": kind} if port.kind or kind != "user" else None
    return None


def _arguments(node: Node, setting: str) -> dict[str, str]:
    return {name: value for each in node.settings(setting) for name, __, value in [each.lstrip("-").partition("=")]}


def _port_in(arguments: t.Mapping[str, str], name: str, default: int) -> int:
    value = arguments.get(name, "")
    return int(value) if value.isascii() and value.isdecimal() and len(value) < 6 else default


def _kubelet_port(node: Node) -> t.Iterator[_Port]:
    arguments = _arguments(node, "kubelet-arg")
    is_users = "tls-cert-file" in arguments or arguments.get("rotate-server-certificates") in ("", "true")
    address = arguments.get("address") or node.setting("bind-address") or "0.0.0.0"
    address = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, address)
    if not node.enabled("disable-agent"):
        url = url_of(address, _port_in(arguments, "port", _KUBELET_PORT))
        yield _Port("the kubelet", url, "user" if is_users else "leaf")


def _server_ports(server: Server, serving_kind: CertificateKind) -> t.Iterator[_Port]:
    node = server.node
    yield _Port("the supervisor", server.url_at(server.supervisor_port), serving_kind)
    if server.runs_apiserver and server.api_port != server.supervisor_port:
        is_users = "tls-cert-file" in _arguments(node, "kube-apiserver-arg")
        yield _Port("the API server", server.url_at(server.api_port), "user" if is_users else "leaf")
    for setting, stem in (("listen-client-urls", "client"), ("listen-peer-urls", "peer-server-client")):
        if url := server.etcd_url(setting):
            yield _Port("etcd", url, "etcd", server.client_cert(f"tls/etcd/{stem}"))
    for name, default in _LOOPBACK_PORTS.items():
        arguments = _arguments(node, f"kube-{name}-arg")
        if not node.enabled(f"disable-{name}"):
            url = url_of("127.0.0.1", _port_in(arguments, "secure-port", default))
            yield _Port(f"the {name}", url, "user" if "tls-cert-file" in arguments else None)
