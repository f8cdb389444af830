"""Hold the stand-in and the real programs to one list: when a leaf certificate is issued anew."""

import email.utils
import http.client
import time

import pytest
from lab.standin import client
from support.certificates import authorities_of, data_dir, dates_of, days_left, served_at, set_days_left, signed_again
from support.manual_reset import binary_of

pytestmark = pytest.mark.xdist_group("conformance-certificates")


@pytest.fixture(scope="module")
def cluster(shared_lab):
    made = shared_lab.cluster(["config"], ["bootstrap"])
    made.delete_bootstrap_tokens()
    return made


def test_a_start_renews_a_servers_leaf_within_120_days_or_if_it_is_missing_and_an_agents_always(cluster):
    server, agent = cluster.hosts
    tls = data_dir(server) / "server/tls"
    set_days_left(cluster, 150)
    due = tls / "client-auth-proxy.crt"
    due.write_bytes(signed_again(due.read_bytes(), 100, authorities_of(cluster)))
    old_key = (tls / "etcd/client.key").read_bytes()
    for part in ("crt", "key"):
        (tls / f"etcd/client.{part}").unlink()

    cluster.restart_all()

    server.wait_serving()
    days = {place: round(left) for place, left in dates_of(server).items()}
    assert (days["server/tls/client-admin.crt"], days["server/tls/etcd/peer-server-client.crt"]) == (150, 150)
    assert (days["server/tls/client-auth-proxy.crt"], days["server/tls/etcd/client.crt"]) == (365, 365)
    assert (tls / "etcd/client.key").read_bytes() != old_key
    assert {left for place, left in days.items() if place.startswith("agent/")} == {365}
    assert set(map(round, dates_of(agent).values())) == {365}


def test_certificate_rotate_only_removes_the_leaves_and_marks_the_serving_certificate(cluster):
    server, cas = cluster["s1"], authorities_of(cluster)
    tls = data_dir(server) / "server/tls"
    server.stop()

    server.run([binary_of(server), "certificate", "rotate"])

    removed = ("client-admin.crt", "client-admin.key", "serving-kube-apiserver.crt", "etcd/peer-server-client.crt")
    assert not [name for name in removed if (tls / name).exists()]
    assert (tls / "dynamic-cert-regenerate").exists()
    assert len(list(tls.parent.glob("tls-*/client-admin.key"))) == 1  # A copy of every old key stays.
    server.start()
    server.wait_serving()
    assert round(days_left((tls / "client-admin.crt").read_bytes())) == 365
    assert days_left(served_at(server.address, server.port)) > 120
    assert authorities_of(cluster) == cas


def test_row_29_an_expired_agent_needs_a_valid_token_and_then_keeps_its_node(cluster):
    agent, uid = cluster["a1"], cluster.nodes()["a1"]["metadata"]["uid"]
    set_days_left(cluster, -1, [agent])
    agent.fails_to_start("not authorized")

    agent.set_token(cluster.bootstrap_token())
    agent.start()

    cluster.wait_alive(agent)
    assert cluster.nodes()["a1"]["metadata"]["uid"] == uid


def test_the_api_gives_its_time_also_with_a_refusal(cluster):
    server = cluster["s1"]
    connection = http.client.HTTPSConnection(server.address, server.api_port, timeout=10, context=client.tls())
    connection.request("GET", "/api/v1/nodes")
    reply = connection.getresponse()
    connection.close()

    assert reply.status == 401
    assert email.utils.parsedate_to_datetime(reply.headers["Date"]).timestamp() == pytest.approx(time.time(), abs=60)
