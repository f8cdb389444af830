"""`k3s agent`. Bad credentials are never fatal, and a valid certificate makes up for any token."""

import contextlib
import json
import os
import time

from . import client, components, pki
from .kubelet import Kubelet, serve_kubelet_port
from .process import Fatal, log, notify_ready
from .static_pods import StaticPods

REJECTED = (
    "Node password rejected, duplicate hostname or contents of '/etc/rancher/node/password' may not match server "
    "node-passwd entry, try enabling a unique node name with the --with-node-id flag"
)


def node_password(host):
    path = "/etc/rancher/node/password"
    if not host.path(path).exists():
        host.write(path, os.urandom(16).hex() + "\n")
    return host.path(path).read_text().strip()


def node_object(config, roles=(), annotations=None):
    program = config.host.name
    labels = dict(label.partition("=")[::2] for labels in config.all("node-label") for label in labels.split(","))
    labels.update({f"node-role.kubernetes.io/{role}": "true" for role in roles})
    taints = [taint.rpartition(":") for taint in config.all("node-taint")]
    return {
        "metadata": {
            "name": config.node_name,
            "labels": {"kubernetes.io/hostname": config.node_name, **labels},
            "annotations": {
                f"{program}.io/node-args": json.dumps(config.masked_arguments()),
                f"{program}.io/node-env": json.dumps(config.masked_environment()),
                **(annotations or {}),
            },
        },
        "spec": {
            "taints": [
                {"key": pair.partition("=")[0], "value": pair.partition("=")[2], "effect": effect}
                for pair, _, effect in taints
            ]
        },
        "status": {
            "addresses": [
                {"type": "InternalIP", "address": config.address},
                {"type": "Hostname", "address": config.node_name},
            ],
            "nodeInfo": {"kubeletVersion": config.host.build.version},
        },
    }


def run_agent(config):
    host = config.host
    certificate = host.path(f"{config.data_dir}/agent/client-kubelet.crt")
    if not config.token and not certificate.exists():
        raise Fatal("--token is required")
    if fault := host.fault("start-dies"):
        raise Fatal(fault["line"])
    while True:
        try:
            context, servers = join(config, certificate)
            break
        except Fatal as error:
            log("info", f"Waiting to retrieve agent configuration; server is not ready: {error}")
            time.sleep(1)
    components.start(config, components.KUBELET)
    serve_kubelet_port(config)
    lease = f"/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases/{config.node_name}"
    while not (
        tell(servers, context, "POST", "/api/v1/nodes", node_object(config)) and tell(servers, context, "PUT", lease)
    ):
        time.sleep(1)
    log("info", "Successfully registered node")
    Kubelet(config, servers, context).start()
    if host.name == "rke2":
        StaticPods(config).run_kube_proxy()
    if os.environ.get("NOTIFY_SOCKET"):
        log("info", f"{host.name} agent is up and running")
        notify_ready()
    while True:
        time.sleep(3)
        tell(servers, context, "PUT", lease)


def join(config, certificate):
    """At each start, all is fetched anew. The keys stay."""
    host, prefix, folder = config.host, f"/v1-{config.host.name}", certificate.parent
    pair = pki.files(certificate.with_suffix(""))
    shown = pair if is_usable(pair) else None
    access = client.Access(config.get("server"), config.token, "node", shown)
    for name in ("client-ca.crt", "server-ca.crt"):
        host.write(f"{config.data_dir}/agent/{name}", granted(*access.send("GET", f"{prefix}/{name}")))
    headers = {f"{host.name}-Node-Name": config.node_name, f"{host.name}-Node-Password": node_password(host)}
    asking = ("POST", f"{prefix}/client-kubelet.crt", headers, pki.signing_request(own_key(certificate)))
    status, issued = access.send(*asking)
    if status == 401 and shown:
        log("info", "Node authorization rejected, retrying without client certificate authentication")
        if not host.old:  # Since its request has a body, k3s sends it again with that body spent.
            raise Fatal(f'Post "{access.url}{prefix}/serving-kubelet.crt": http: ContentLength=190 with Body length 0')
        access.context = client.tls(access.ca)
        status, issued = access.send(*asking)
    if status == 403:
        raise Fatal(REJECTED)
    keep(certificate, granted(status, issued))
    serving = folder / "serving-kubelet.crt"
    request = pki.signing_request(own_key(serving))
    keep(serving, granted(*access.send("POST", f"{prefix}/{serving.name}", headers, request)))
    for name in helpers(host):
        request = pki.signing_request(own_key(folder / name))
        keep(folder / name, granted(*access.send("POST", f"{prefix}/{name}", body=request)))
    servers = access.get(f"{prefix}/apiservers")
    if not servers:
        raise Fatal("no apiserver addresses")
    return client.tls(access.ca, pair), servers


def keep(certificate, reply):
    """A key that comes with the certificate replaces the agent's own."""
    chain, marker, key = reply.partition(b"-----BEGIN EC PRIVATE KEY-----")
    certificate.write_bytes(chain)
    if key:
        certificate.with_suffix(".key").write_bytes(marker + key)


def helpers(host):
    """The user in each certificate that a node has beside its kubelet's."""
    return {
        "client-kube-proxy.crt": "system:kube-proxy",
        f"client-{host.name}-controller.crt": f"system:{host.name}-controller",
    }


def is_usable(pair):
    try:
        return bool(client.tls(certificate=pair))
    except OSError:
        return False


def own_key(certificate):
    key = certificate.with_suffix(".key")
    if not key.exists():
        key.write_bytes(pki.new_key())
    return key.read_bytes()


def granted(status, body):
    if status != 200:
        raise Fatal("not authorized" if status == 401 else f"status {status}")
    return body


def tell(servers, context, method, path, body=None):
    for server in servers:
        with contextlib.suppress(*client.NETWORK_ERRORS):
            if client.request(f"https://{server}", context, method, path, body, timeout=3)[0] < 300:
                return True
    return False
