"""The certificates in a node's files. Any other file in those folders is the user's, and is not looked at."""

from __future__ import annotations

import hashlib
import os
import typing as t

from .._errors import InputError, NodeError
from .._facts.certificates import KUBELET_CERTIFICATE, CertificateFacts, CertificateKind
from .._tokens.ca_file_names import CA_NAMES
from .._tokens.certificates import Certificate, chain_expiry, parse_certificates
from .find_k3s_service import Node

# The stem of each .crt and .key that a server issues itself when the files are missing. {} is k3s or rke2.
# No release has them all.
_SERVER_LEAVES = (
    *("client-admin", "client-auth-proxy", "client-controller", "client-kube-apiserver", "client-kube-proxy"),
    *("client-scheduler", "client-supervisor", "client-{}-cloud-controller", "client-{}-controller"),
    *("serving-kube-apiserver", "etcd/client", "etcd/server-client", "etcd/peer-server-client"),
)
# In older releases, these two components sign their own certificates, and never renew them.
_MAYBE_SELF_SIGNED = ("kube-scheduler/kube-scheduler", "kube-controller-manager/kube-controller-manager")
# Every node fetches these anew at each start.
_AGENT_LEAVES = ("client-kubelet", "serving-kubelet", "client-kube-proxy", "client-{}-controller")


class CertificateFiles:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._ca_subjects: set[bytes] = set()
        stems = (
            [f"server/{stem}" for stem in CA_NAMES] if node.role == "server" else ["agent/server-ca", "agent/client-ca"]
        )
        self.cas = [each for stem in stems for each in self._read(stem, "ca")]

    def kind_by_issuer(self, leaf: Certificate, kind: CertificateKind) -> CertificateKind:
        is_ours = leaf.issuer in self._ca_subjects or any(ca["problem"] for ca in self.cas)
        return kind if is_ours else "user"

    def server_leaves(self) -> list[CertificateFacts]:
        stems = (*_SERVER_LEAVES, *_MAYBE_SELF_SIGNED) if self._node.role == "server" else ()
        return [
            each for stem in stems for each in self._read(f"server/tls/{stem}", "etcd" if "etcd/" in stem else "leaf")
        ]

    def agent_leaves(self) -> list[CertificateFacts]:
        found = [each for stem in _AGENT_LEAVES for each in self._read(f"agent/{stem}", "leaf")]
        credential = f"{self._node.data_dir}/{KUBELET_CERTIFICATE}"
        if self._node.role == "agent" and self.cas and all(each["place"] != credential for each in found):
            found.append(without_date(credential, "leaf", "is missing"))
        return found

    def _read(self, stem: str, kind: CertificateKind) -> t.Iterator[CertificateFacts]:
        node = self._node
        path = f"{node.data_dir}/{stem.format(node.distribution.name)}.crt"
        is_server_leaf = kind != "ca" and stem.startswith("server/")
        kind = "user" if is_server_leaf and node.machine.is_link(path) else kind
        try:
            content = node.machine.read(path)
            chain = parse_certificates(content) if content else []
        except NodeError:
            yield without_date(path, kind, "cannot be read")
        except InputError:
            yield without_date(path, kind, "is truncated or damaged")
        else:
            if chain and kind == "ca":
                self._ca_subjects.update(each.subject for each in chain)
                yield {**facts_of(chain[0], path, kind), "expires": chain_expiry(chain)}
            elif chain:
                may_be_users = is_server_leaf and not stem.endswith(_MAYBE_SELF_SIGNED)
                yield facts_of(chain[0], path, self.kind_by_issuer(chain[0], kind) if may_be_users else kind)
            elif content is not None:
                yield without_date(path, kind, "is empty")


def facts_of(certificate: Certificate, place: str, kind: CertificateKind) -> CertificateFacts:
    digest = hashlib.sha256(certificate.der).hexdigest()[:12]
    return {"place": place, "kind": kind, "id": digest, "expires": certificate.not_after, "problem": None}


def without_date(place: str, kind: CertificateKind, problem: str) -> CertificateFacts:
    return {"place": place, "kind": kind, "id": None, "expires": None, "problem": problem}


def remove_server_leaves(node: Node) -> None:
    """As `k3s certificate rotate` does. The next start issues each again, with a new key."""
    paths = [each["place"] for each in CertificateFiles(node).server_leaves() if each["kind"] != "user"]
    paths = [path for each in paths for path in (f"{os.path.splitext(each)[0]}.key", each)]
    for path in paths:  # All or none, since the running server still reads some of them.
        if node.machine.is_folder(path):
            raise NodeError(f"{path} is a folder, so k3s could not write a new file there", "Remove that folder.")
        node.machine.check_writable(path)
    for path in paths:
        node.machine.remove(path)
