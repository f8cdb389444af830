"""The states that release 0.2.0 left when it was killed, and how to put a practice cluster into one of them.

Fingerprints, hashes and CA ids are computed here as that release did, so that a change in today's code cannot hide.
"""

import contextlib
import datetime
import hashlib
import json
import os
import re
import stat
import time
from unittest import mock

from cryptography import x509

from .cluster_checks import fingerprint, keyring_of
from .data import DATA
from .plan_driver import Killed

_STORED = (
    "var/lib/rancher/k3stoken/*",
    "var/lib/rancher/k3s/server/k3stoken/*",
    "var/lib/rancher/k3s/agent/k3stoken-*",
    "etc/rancher/**/*k3stoken*",
)
_DATE_FORMS = {
    r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ": "%Y-%m-%dT%H:%M:%SZ",
    r"\d{8}t\d{6}z": "%Y%m%dt%H%M%Sz",
}
_SECONDS = r"\d{10}\.\d+"


class OneCluster(contextlib.ExitStack):
    """Lends the same cluster to tests that follow each other and ask for the same kind, unless one of them fails."""

    def __init__(self, new_lab):
        super().__init__()
        self._new_lab, self._kind, self._cluster = new_lab, None, None

    @contextlib.contextmanager
    def lend(self, kind, build):
        if kind != self._kind:
            self.close()
            self._cluster = build(self.enter_context(self._new_lab()))
        self._kind = None
        yield self._cluster
        self._kind = kind


def recorded(job):
    """The states by kind and stage. A file that has no text is as in the stage before."""
    kinds, texts = json.loads((DATA / f"half-done-0.2.0-{job}.json").read_text()), {}
    for file in (file for stages in kinds.values() for state in stages.values() for file in state["files"]):
        if "text" not in file:
            file["text"] = texts[file["hosts"][0], file["path"]]
        texts.update({(host, file["path"]): file["text"] for host in file["hosts"]})
    return kinds


def stored_files(host):
    """The text and mode of each file that k3stoken keeps on this host."""
    paths = sorted(path for pattern in _STORED for path in host.root.glob(pattern) if not path.name.startswith("."))
    return {
        f"/{path.relative_to(host.root)}": (path.read_bytes().decode(), stat.S_IMODE(path.stat().st_mode))
        for path in paths
    }


def remove_stored_files(cluster):
    for host in cluster.hosts:
        for path in stored_files(host):
            host.path(path).unlink()


def files_of(state, host_name):
    return {file["path"]: (file["text"], int(file["mode"], 8)) for file in state["files"] if host_name in file["hosts"]}


def replay(cluster, recorded_state, values):
    """The cluster must have come as far as the recorded one. Afterwards, every file that k3stoken keeps is recorded."""
    assert facts_of(cluster, values) == recorded_state["hosts"]
    samples = _sample_values({host.name: stored_files(host) for host in cluster.hosts})
    state = substituted(recorded_state, {**values, **samples})
    remove_stored_files(cluster)
    for host in cluster.hosts:
        for path, (text, mode) in files_of(state, host.name).items():
            host.write(path, text, mode)
    return state


def killed_run(state):
    lock = next(file for file in state["files"] if file["path"].endswith("/lock.json"))
    return json.loads(lock["text"])["holder"]["run"]


@contextlib.contextmanager
def killing_at(cluster, points):
    """Each host's step dies `before` or `after` it writes that text to that file. No step needs naming for this."""
    replace = os.replace

    def watched(draft, target):
        host = next((host for host in cluster.hosts if str(target).startswith(f"{host.root}/")), None)
        when, name, text = points.get(host and host.name, (None, None, None))
        with open(draft, errors="replace") as file:
            is_due = os.path.basename(target) == name and text in file.read()
        if not (is_due and when == "before"):
            replace(draft, target)
        if is_due:
            raise Killed

    with mock.patch("os.replace", watched):
        yield


def substituted(state, values):
    """With these values in place of the recorded ones of the same names, and as if the run had just been killed."""
    was = {**state["values"], **_sample_values({name: files_of(state, name) for name in state["hosts"]})}
    pairs = {was[name]: values[name] for name in was}
    pairs.update({fingerprint(was[name]): fingerprint(values[name]) for name in was if name.endswith("token")})
    shift = time.time() - state["at"]

    def replacement(match):
        if match[0] in pairs:
            return pairs[match[0]]
        if re.fullmatch(_SECONDS, match[0]):
            return str(float(match[0]) + shift)
        form = next(form for pattern, form in _DATE_FORMS.items() if re.fullmatch(pattern, match[0]))
        return (datetime.datetime.strptime(f"{match[0]}+0000", f"{form}%z") + datetime.timedelta(0, shift)).strftime(
            form
        )

    known = "|".join([*map(re.escape, sorted(pairs, key=len, reverse=True)), *_DATE_FORMS, _SECONDS])
    pattern = re.compile(rf"(?:(?<![0-9A-Za-z])|(?<=K10))(?:{known})(?![0-9A-Za-z])")
    return {
        **state,
        "files": [{**file, "text": pattern.sub(replacement, file["text"])} for file in state["files"]],
        "secrets": json.loads(pattern.sub(replacement, json.dumps(state.get("secrets", [])))),
    }


def facts_of(cluster, values):
    """What each host shows besides k3stoken's own files. Tokens and CAs go by their names in `values`."""
    return {host.name: _facts(cluster, host, values) for host in cluster.hosts}


def _facts(cluster, host, values):
    def name_of(value):
        return next((name for name in values if values[name] == value), None)

    tokens = {name: value for name, value in values.items() if name.endswith("token")}
    state = host.systemctl("show", "-p", "ActiveState", host.service).strip().partition("=")[2]
    facts = {
        "running": state in ("active", "activating"),  # Also between the starts of one that keeps dying.
        "enabled": host.path(f"/etc/systemd/system/multi-user.target.wants/{host.service}.service").is_symlink(),
    }
    if not host.path(f"/etc/systemd/system/{host.service}.service").exists():
        return facts
    if host.path(f"{host.server_dir}/token").exists() or host.settings().token:
        facts["configured"] = name_of(host.configured_token().rpartition(":")[2])
    if host.role == "agent":
        return facts
    if agent_token := re.search(r'(?m)^agent-token: "(?:K10.*:)?(.*)"', _config_of(host)):
        facts["configured for agents"] = name_of(agent_token[1])
    database = host.path(f"{host.server_dir}/db")
    names = (re.sub(r"-\d{8}t\d{6}z$", "", path.name) for path in database.glob("*") if _counts(path, values))
    facts["db"] = sorted(names)
    if "old client CA" in values:
        facts["client CA"] = name_of(client_ca_of(host))
    if state == "active" and "member" not in values:  # A server that fails to join can cost the quorum.
        facts["datastore"] = [
            name for name, token in tokens.items() if fingerprint(token) in cluster.datastore_keys(host)
        ]
        facts["accepts"] = [name for name, token in tokens.items() if host.accepts_server(token)]
        facts["accepts from agents"] = [name for name, token in tokens.items() if host.accepts_node(token)]
    return facts


def _config_of(host):
    return host.read(host.config_file) if host.path(host.config_file).exists() else ""


def _counts(path, values):
    """The data, the unpacked snapshot, and what this restore has set aside."""
    return path.name in ("etcd", "k3stoken-restore", f"before-restore-{values.get('id')}")


def client_ca_of(server):
    return ca_id(server.read(f"{server.server_dir}/tls/client-ca.crt"))


def ca_id(pem):
    certificate = x509.load_pem_x509_certificate(pem.encode())
    key_id = certificate.extensions.get_extension_for_class(x509.SubjectKeyIdentifier).value.digest
    subject = certificate.subject.public_bytes()[2:]  # Without DER's tag and length. The lab's names are short.
    return _sha256(subject + key_id)[:16]


def _sha256(content):
    return hashlib.sha256(content).hexdigest()


def _documents(cluster, name):
    texts = (text for host in cluster.servers for path, (text, _) in stored_files(host).items() if path.endswith(name))
    return list(map(json.loads, texts))


def join_values(cluster):
    """The last host is the one that joins."""
    first, config = cluster["s1"], cluster.hosts[-1].joining["k3stoken_config"]
    ports = dict.fromkeys(re.findall(r"\b\d{5}\b", json.dumps(config)))
    return {
        "token": cluster.token,
        "CA hash": cluster.ca_hash,
        "s1": first.url,
        "member": str(first.members()[0]["ID"]),
        **{f"port {number}": port for number, port in enumerate(ports)},
    }


def restore_values(cluster, snapshot, before):
    """`before` is what `cluster_values` gave ahead of the run."""
    values, recorded = {**before, "digest": _sha256(snapshot.read_bytes())}, _documents(cluster, "/restore.json")
    return {**values, "id": recorded[0]["journal"]["id"]} if recorded else values


def cluster_values(cluster):
    return {"CA hash": cluster.ca_hash, **{server.name: server.url for server in cluster.servers}}


def revocation_values(cluster, secrets, before):
    """`secrets` are those that the run made, among them the new CAs' files as JSON."""
    files = json.loads(next(secret for secret in secrets if secret.startswith("{")))
    entries = keyring_of(cluster["s1"])["tokens"]
    new = {entry["role"]: entry["password"] for entry in entries if entry["password"] not in before.values()}
    return {
        **before,
        **{{"server": "new token", "agent": "new agent token"}[role]: password for role, password in new.items()},
        "id": _documents(cluster, ("/revoke.json", "/revoked-samples.json"))[0]["id"],
        "new client CA": ca_id(files["tls/client-ca.crt"]),
        **{path: _sha256(text.encode()) for path, text in files.items()},
    }


def _sample_values(files_by_host):
    """The old credentials that a revocation keeps, as they are spelled in the file."""
    values = {}
    for host, files in files_by_host.items():
        for path, (text, _) in files.items():
            if path.endswith("/revoked-samples.json"):
                samples = json.loads(text)
                kept = {key: samples[key] for key in ("serving_key", "bootstrap_token", "account_token")}
                kept = {name: value for name, value in {**kept, **samples["certificates"]}.items() if value}
                values.update({f"{name} of {host}": json.dumps(value)[1:-1] for name, value in kept.items()})
    return values
