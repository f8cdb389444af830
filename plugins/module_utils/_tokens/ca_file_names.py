"""A cluster's five CAs and its service-account key, by their files."""

from __future__ import annotations

SERVER_CA, CLIENT_CA, SERVICE_KEY = "tls/server-ca", "tls/client-ca", "tls/service.key"
# The stem of each one's .crt and .key, and what k3s calls it before `-ca@<time>`. {} is k3s or rke2.
CA_NAMES = {
    SERVER_CA: "{}-server",
    CLIENT_CA: "{}-client",
    "tls/request-header-ca": "{}-request-header",
    "tls/etcd/server-ca": "etcd-server",
    "tls/etcd/peer-ca": "etcd-peer",
}
