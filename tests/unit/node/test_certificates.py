"""What is read of certificates, in a node's files and from a port."""

import contextlib
import socket
import ssl
import threading
import types

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.https_transport import Endpoint, cluster_context
from ansible_collections.k3stoken.fleet.plugins.module_utils._distribution import K3S
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import NodeError, TrustError
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.certificate_files import remove_server_leaves
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.files_and_commands import Machine
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens.certificates import (
    chain_expiry,
    parse_certificates,
)
from lab.standin import pki
from support.certificates import signed_again

CA = pki.issue("k3s-server-ca", ca=True)
LEAF = pki.issue("leaf", CA, hosts=["127.0.0.1"])


def server_with(root, files):
    for name, content in {"server-ca.crt": CA[0], **files}.items():
        (path := root / "data/server/tls" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return types.SimpleNamespace(machine=Machine(str(root)), data_dir="/data", role="server", distribution=K3S)


def test_only_the_leaves_that_k3s_issues_are_removed(tmp_path):
    foreign = pki.issue("foreign", pki.issue("company", ca=True))[0]
    ours = {"client-admin.crt": LEAF[0], "client-admin.key": LEAF[1], "etcd/client.crt": b""}
    kept = {"serving-kube-apiserver.crt": foreign, "serving-kube-apiserver.key": b"key", "dashboard.crt": LEAF[0]}
    node = server_with(tmp_path, {**ours, **kept, "kube-scheduler/kube-scheduler.crt": pki.issue("localhost")[0]})
    tls = tmp_path / "data/server/tls"
    (tls / "client-scheduler.crt").symlink_to("dashboard.crt")

    remove_server_leaves(node)

    assert {path.name for path in tls.rglob("*.*")} == {*kept, "server-ca.crt", "client-scheduler.crt"}


def test_nothing_is_removed_unless_all_can_be(tmp_path):
    node = server_with(tmp_path, {"client-admin.crt": LEAF[0], "etcd/client.crt/file": b""})

    with pytest.raises(NodeError, match=r"etcd/client\.crt is a folder"):
        remove_server_leaves(node)

    assert (tmp_path / "data/server/tls/client-admin.crt").exists()


def test_a_ca_ends_with_its_chain_and_not_with_an_old_root_in_its_bundle():
    root = pki.issue("root", ca=True)
    own = pki.issue("own", root, ca=True)[0].replace(root[0], b"")
    short_root, unrelated = signed_again(root[0], 10, [root]), signed_again(CA[0], 5, [CA])

    def end(*bundle):
        return chain_expiry(parse_certificates(b"".join(bundle)))

    assert end(own, short_root) == end(short_root) < end(own)
    assert end(own, short_root, root[0], unrelated) == min(end(own), end(root[0]))


@pytest.mark.parametrize(
    ("leaf_days", "ca_days", "said"),
    [
        (-2, 100, r"^The certificate of \S+ expired on {}\. .* run: <<.*=certificates>>$"),
        (100, -2, r"^The CA certificate of \S+ expired on {}\. "),
    ],
)
def test_an_expired_certificate_on_a_port_is_named_with_its_date(tmp_path, leaf_days, ca_days, said):
    leaf, ca = signed_again(LEAF[0].replace(CA[0], b""), leaf_days, [CA]), signed_again(CA[0], ca_days, [CA])
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*pki.save(tmp_path / "served", (leaf, LEAF[1])))
    date = pki.certificates(leaf if leaf_days < 0 else ca)[0].not_valid_after_utc.strftime("%Y-%m-%dT%H:%M:%SZ")

    def shake_hands(listener):
        for _ in range(2):
            with (
                contextlib.suppress(OSError),
                context.wrap_socket(listener.accept()[0], server_side=True) as connection,
            ):
                connection.recv(1)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=shake_hands, args=[listener], daemon=True).start()
        with pytest.raises(TrustError, match=said.format(date)):
            Endpoint(f"https://127.0.0.1:{listener.getsockname()[1]}", cluster_context(ca)).request("GET", "/")
