"""New CAs, put in by hand with k3s alone, and copies of the credentials that they end."""

import base64
import datetime
import json
import shutil
import tempfile
import time
from pathlib import Path

from lab.standin import client, pki
from lab.standin.bootstrap import AUTHORITIES, FILES
from lab.standin.tokens import hash_ca

EVERYTHING = (*AUTHORITIES, "ServiceKey")
ACCOUNT_TOKEN = "/api/v1/namespaces/default/serviceaccounts/default/token"


def new_cas(*names, issuer=None):
    """The content of each file, by k3s's name for it. `names` are of EVERYTHING."""
    files = {"ServiceKey": pki.new_service_key()} if "ServiceKey" in names else {}
    for name in set(names) & set(AUTHORITIES):
        files[name], files[f"{name}Key"] = pki.issue(f"by-hand-{name}@{int(time.time())}", issuer, ca=True)
    return files


def password_of(server):
    """The one on its disk."""
    return server.read(f"{server.server_dir}/token").strip().split("::server:", 1)[1]


def put_cas(server, files, force=True, password=None, date=None):
    """Returns the status."""
    date = (date or datetime.datetime.now(datetime.UTC)).isoformat()
    body = {name: {"Timestamp": date, "Content": base64.b64encode(content).decode()} for name, content in files.items()}
    headers = client.basic("server", password or password_of(server))
    status = server.request("PUT", "cert/cacerts" + "?force=true" * force, headers, body, timeout=30)[0]
    time.sleep(1)  # A start reads etcd's file, which is written only every 100 ms.
    return status


def on_disk(server):
    paths = {name: path for name, path in FILES.items() if path.startswith("tls/")}
    return {name: server.path(f"{server.server_dir}/{path}").read_bytes() for name, path in paths.items()}


def handed_out(server, password):
    """What a joining server would get."""
    status, body = server.request("GET", "server-bootstrap", client.basic("server", password), timeout=30)
    assert status == 200, body
    return {name: base64.b64decode(file["Content"]) for name, file in json.loads(body).items()}


def regenerate_flag(server):
    return server.path(f"{server.server_dir}/tls/dynamic-cert-regenerate")


def name_further(server):
    """Else its old serving certificate, which has the same names, often comes back from the Secret.

    A new `tls-san` will not do: with one, real k3s can go on serving the old certificate from memory.
    """
    cache = server.path(f"{server.server_dir}/tls/dynamic-cert.json")
    secret = json.loads(cache.read_text())
    secret["metadata"].setdefault("annotations", {})["listener.cattle.io/cn-further.invalid"] = "further.invalid"
    cache.write_text(json.dumps(secret))


def rehash(host, old, new):
    """Edit the CA hash in its K10 tokens."""
    for path, (content, mode) in host.files().items():
        if path.startswith("/etc") and old.encode() in content:
            host.write(path, content.replace(old.encode(), new.encode()), mode)


def replace_by_hand(cluster, *names):
    """Every node then runs on the new files, which are returned. The agents need tokens that work."""
    files, old = new_cas(*names), cluster.ca_hash
    assert put_cas(cluster.servers[0], files) == 204
    for host in cluster.hosts:
        host.stop()
        if "ServerCA" in files:
            rehash(host, old, hash_ca(files["ServerCA"]))
    for server in cluster.servers:
        regenerate_flag(server).touch()
        if "ServerCA" in files:
            name_further(server)
        server.start(wait=False)
    for server in cluster.servers:
        server.wait_ready()
    for agent in cluster.agents:
        agent.start()
    return files


def copy_of(cluster, host, stem):
    """A certificate and its key as they are now. `stem` is like `agent/client-kubelet`."""
    folder = Path(tempfile.mkdtemp(dir=cluster.lab.directory))
    originals = pki.files(host.path(f"/var/lib/rancher/{host.program}/{stem}"))
    return tuple(shutil.copy(file, folder) for file in originals)


def account_token(cluster):
    """Real k3s makes the account some seconds after its start."""

    def granted():
        status, reply = cluster.api("POST", ACCOUNT_TOKEN, {"spec": {"expirationSeconds": 3600}})
        return status == 201 and reply["status"]["token"]

    return cluster.servers[0].wait_for(granted, "gives no service-account token")


def status_of(server, path, certificate=None, headers=None, method="GET", body=None):
    """From the supervisor or the API, as the path says. The server's own certificate is not checked."""
    port = server.port if path.startswith("/v1-") else server.api_port
    context = client.tls(certificate=certificate)
    return client.request(f"https://{server.address}:{port}", context, method, path, body, headers)[0]
