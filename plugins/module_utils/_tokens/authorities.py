"""A cluster's five CAs and its service-account key: their files, and what tells one CA from another."""

from __future__ import annotations

import hashlib

from .certificates import Certificate

SERVER_CA, CLIENT_CA, SERVICE_KEY = "tls/server-ca", "tls/client-ca", "tls/service.key"
# The stem of each one's .crt and .key, and what k3s calls it before `-ca@<time>`. {} is k3s or rke2.
AUTHORITIES = {
    SERVER_CA: "{}-server",
    CLIENT_CA: "{}-client",
    "tls/request-header-ca": "{}-request-header",
    "tls/etcd/server-ca": "etcd-server",
    "tls/etcd/peer-ca": "etcd-peer",
}


def id_of(authority: Certificate) -> str:
    return _id(authority.subject, authority.key_id)


def id_of_issuer(leaf: Certificate) -> str:
    return _id(leaf.issuer, leaf.authority_key_id)


def _id(name: bytes, key_id: bytes) -> str:
    return hashlib.sha256(name + key_id).hexdigest()[:16]
