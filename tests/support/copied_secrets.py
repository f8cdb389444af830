"""What a thief with every disk and the admin's kubeconfig would copy. It knows nothing of the product's own list."""

import base64
import contextlib
import json
import re

from lab.cluster import SECRETS
from lab.standin import pki, tokens

from .cluster_checks import server_token

TRUST = "/api/v1/namespaces/kube-system/configmaps/extension-apiserver-authentication"
_KEY = re.compile(rb"-----BEGIN [A-Z ]*PRIVATE KEY-----\s+\S+\s+(\S+)")  # Its second line: the first may be all header.
_BASE64 = re.compile(rb"[A-Za-z0-9+/]{200,}=*")


def secrets_in(name, content):
    """Private keys, also in base64, and whatever else a file of credentials holds."""
    found = {line.decode() for line in _KEY.findall(content)}
    for encoded in _BASE64.findall(content):
        with contextlib.suppress(ValueError):
            found |= secrets_in("", base64.b64decode(encoded))
    if name.endswith(("encryption-config.json", "EncryptionConfig")):
        found |= set(re.findall(r'"secret":\s*"([^"]+)"', content.decode()))
    elif name.endswith(("passwd", "PasswdFile")):
        found |= {row.split(",")[0] for row in content.decode().split()}
    elif re.search(r"(psk|IPSECKey|/password|token|token-secret|/hash)$", name):
        found.add(content.decode().strip().rpartition(":")[2])
    return found


def files_of(host):
    """Without the datastore and the keyring, which keep the past on purpose, and without the containers."""
    data = host.path(f"/var/lib/rancher/{host.program}")
    patterns = ("server/*", "server/tls/**/*", "server/cred/*", "server/etc/*", "agent/*", "agent/etc/*")
    paths = [path for pattern in patterns for path in data.glob(pattern)] + list(host.path("/etc/rancher").glob("**/*"))
    is_read = (path for path in paths if path.is_file() and path.suffix != ".log")
    return {f"{host.name}:/{path.relative_to(host.root)}": path.read_bytes() for path in is_read}


def everything_of(cluster):
    """Each place's content: the hosts' files, the bootstrap data, and the cluster's own Secrets."""
    places = {name: content for host in cluster.hosts for name, content in files_of(host).items()}
    for name, file in (cluster["s1"].ask("server-bootstrap") if cluster.datastore == "etcd" else {}).items():
        places[f"bootstrap data/{name}"] = base64.b64decode(file["Content"])
    for secret in cluster.api("GET", SECRETS)[1]["items"]:
        for key, value in secret.get("data", {}).items():
            places[f"Secret {secret['metadata']['name']}/{key}"] = base64.b64decode(value)
    return places


class CopiedSecrets:
    def __init__(self, cluster):
        self._cluster = cluster
        self.by_place = {
            name: found for name, text in everything_of(cluster).items() if (found := secrets_in(name, text))
        }
        self.all = set().union(*self.by_place.values())

    def still_in_use(self):
        """The places that have any of them."""
        return sorted(
            name
            for name, content in everything_of(self._cluster).items()
            if secrets_in(name, content) & self.all or any(secret.encode() in content for secret in self.all)
        )


def published_cas(cluster):
    """What metrics-server would trust."""
    data = cluster.api("GET", TRUST)[1]["data"]
    return {key: pki.certificates(data[key].encode()) for key in ("client-ca-file", "requestheader-client-ca-file")}


def assert_only_current_cas_published(cluster):
    server = cluster["s1"]
    files = {"client-ca-file": "client-ca", "requestheader-client-ca-file": "request-header-ca"}
    own = {
        key: pki.certificates(server.read(f"{server.server_dir}/tls/{name}.crt").encode())
        for key, name in files.items()
    }
    assert published_cas(cluster) == own


def stored_names(cluster):
    """Of the files in the bootstrap data, read from the datastore itself."""
    server = cluster["s1"]
    [(_, value, _)] = cluster.store().list("/bootstrap/")
    return set(json.loads(tokens.decrypt(server_token(server), value)))
