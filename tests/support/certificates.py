"""Give certificates other dates by signing them again, and judge the dates without the product's code."""

import base64
import datetime
import json
import socket
import ssl
import time

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from lab.cluster import SECRETS
from lab.standin import client, pki

DAY = 86400
CA_STEMS = ("server-ca", "client-ca", "request-header-ca", "etcd/server-ca", "etcd/peer-ca")


def data_dir(host):
    return host.path(f"/var/lib/rancher/{host.program}")


def leaf_files(host):
    """temporary-certs is for the API server's calls to itself, and those ignore it."""
    folder = data_dir(host)
    found = [*folder.glob("server/tls/**/*.crt"), *folder.glob("agent/*.crt")]
    return sorted(path for path in found if "-ca." not in path.name and path.parent.name != "temporary-certs")


def days_left(pem):
    return (pki.certificates(pem)[0].not_valid_after_utc.timestamp() - time.time()) / DAY


def signed_again(pem, days, authorities):
    """With the same key and names, and so many days left. The rest of the chain stays."""
    old, *chain = pki.certificates(pem)
    key = next(key for ca, key in authorities if pki.certificates(ca)[0].subject == old.issuer)
    end = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days)
    start = min(old.not_valid_before_utc, end - datetime.timedelta(365))
    builder = x509.CertificateBuilder(
        old.issuer, old.subject, old.public_key(), x509.random_serial_number(), start, end, list(old.extensions)
    )
    new = builder.sign(pki.private_keys(key)[0], hashes.SHA256())
    return b"".join(each.public_bytes(serialization.Encoding.PEM) for each in (new, *chain))


def authorities_of(cluster):
    return [pki.load(data_dir(cluster.servers[0]) / "server/tls" / stem) for stem in CA_STEMS]


def set_days_left(cluster, days, hosts=None):
    """In the hosts' files. A process that runs may go on with the certificates that it has read."""
    authorities = authorities_of(cluster)
    for host in hosts or cluster.hosts:
        for path in leaf_files(host):
            path.write_bytes(signed_again(path.read_bytes(), days, authorities))
        if (cache := data_dir(host) / "server/tls/dynamic-cert.json").exists():
            secret = json.loads(cache.read_text())
            secret["data"].update(_serving_data(secret, days, authorities))
            cache.write_text(json.dumps(secret))


def set_days_left_in_secret(cluster, days):
    """Every server takes its serving certificate from there, if that has more than 120 days left."""
    path = f"{SECRETS}/{cluster.servers[0].program}-serving"
    patch = {"data": _serving_data(cluster.api("GET", path)[1], days, authorities_of(cluster))}
    assert cluster.api("PATCH", path, patch, {"Content-Type": "application/merge-patch+json"})[0] == 200
    for server in cluster.servers:
        server.wait_for(lambda s=server: days_left(served_at(s.address, s.port)) < days + 1, "keeps its certificate")


def _serving_data(secret, days, authorities):
    pem = signed_again(base64.b64decode(secret["data"]["tls.crt"]), days, authorities)
    return {"tls.crt": base64.b64encode(pem).decode()}


def served_at(address, port, shown=None):
    context = client.tls(certificate=shown)
    with socket.create_connection((address, port), 10) as plain, context.wrap_socket(plain) as connection:
        return ssl.DER_cert_to_PEM_cert(connection.getpeercert(binary_form=True)).encode()


def dates_of(host):
    """The days left in each of its leaf files, and on each of its usual ports that is open."""
    dates = {str(path.relative_to(data_dir(host))): days_left(path.read_bytes()) for path in leaf_files(host)}
    ports = {host.port, host.api_port} if host.role == "server" else set()
    if not host.address.startswith("127."):
        ports.update(port for port in (2379, 2380, 10250) if host.listens_on(port))
    etcd = data_dir(host) / "server/tls/etcd"
    shown = {2379: pki.files(etcd / "client"), 2380: pki.files(etcd / "peer-server-client")}
    return dates | {f"port {port}": days_left(served_at(host.address, port, shown.get(port))) for port in ports}


def assert_renewed(cluster, hosts=None):
    cluster.wait_alive(*cluster.hosts)
    dates = {(host.name, place): days for host in hosts or cluster.hosts for place, days in dates_of(host).items()}
    assert dates
    assert not {place: days for place, days in dates.items() if days < 364}
    assert not cluster.bootstrap_tokens()
    assert not [
        path for server in cluster.servers for path in server.files() if path.endswith(("renew.json", "lock.json"))
    ]


def unrenewed_state(cluster):
    """What a renewal must leave as it is."""
    nodes = {name: node["metadata"]["uid"] for name, node in cluster.nodes().items()}
    return authorities_of(cluster), nodes, [server.configured_token() for server in cluster.servers]
