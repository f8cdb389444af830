"""Hold the stand-in and real k3s to one list: tokens. The numbers are those of the recorded observations."""

import base64
import json
import time

import pytest
from lab.cluster import SECRETS
from lab.host import wait_for
from lab.standin import client
from support.data import HTTP
from support.marks import LONG, only_on, stand_in_only

pytestmark = only_on("k3s")
E1 = "bootstrap data already found and encrypted with different token"
E4 = "cred/passwd newer than datastore"
OLD, NEW = "old-password", "new-password"
FLAVOURS = [
    pytest.param({}, id="new"),
    pytest.param({"dialect": "old"}, id="old", marks=stand_in_only("the old dialect")),
    pytest.param({"distribution": "rke2"}, id="rke2", marks=[stand_in_only("RKE2"), LONG]),
]


@pytest.fixture(params=FLAVOURS)
def flavour(request):
    return request.param


def one_server(lab, flavour, agents=()):
    return lab.cluster(["config"], agents, datastore="external" if "distribution" in flavour else "sqlite", **flavour)


def e3(flavour):
    return f"panic: {E1}" if flavour.get("dialect") else f"failed to save bootstrap data: {E1}"


def on_disk(server):
    return server.read(f"{server.server_dir}/token").strip().rpartition(":")[2]


def test_rows_1_to_6_a_rotation_by_hand(lab, flavour):
    cluster = lab.cluster(["config", "config", "none"], **flavour)
    handler, peer, unconfigured = cluster.servers

    assert handler.put_token(OLD, NEW) == 200
    assert all(server.accepts_server(OLD) and not server.accepts_server(NEW) for server in cluster.servers)
    assert [on_disk(server) for server in cluster.servers] == [NEW, OLD, OLD]
    served = json.loads(handler.request("GET", "server-bootstrap", client.basic("server", OLD))[1])
    assert NEW.encode() in base64.b64decode(served["PasswdFile"]["Content"])
    assert handler.put_token(OLD, NEW) == 200

    time.sleep(3)  # k3s lets files be that much newer.
    peer.fails_to_start(e3(flavour))
    peer.fails_to_start(E4)
    peer.set_token(NEW)
    peer.fails_to_start(E4)
    peer.path(f"{peer.server_dir}/cred/passwd").unlink()
    peer.start()
    assert peer.accepts_server(NEW)
    assert handler.accepts_server(OLD)

    unconfigured.fails_to_start(E1)
    unconfigured.set_token(NEW)
    unconfigured.start()
    assert unconfigured.accepts_server(NEW)


def test_rows_7_to_12_one_server(lab, flavour):
    server = one_server(lab, flavour)["s1"]

    server.write(f"{server.config_file}.d/agent.yaml", "agent-token: workers\n")
    time.sleep(3)
    server.restart()
    server.fails_to_start(E4)
    server.path(f"{server.server_dir}/cred/passwd").unlink()
    server.start()
    assert server.put_token(OLD, OLD) == 200
    server.restart()
    assert server.accepts_node("workers")
    assert not server.accepts_node(OLD)

    server.half_rotate(NEW)
    assert [server.put_token(OLD, token) for token in (NEW, OLD, NEW)] == [500, 200, 200]

    with pytest.raises(client.NETWORK_ERRORS):
        server.request("PUT", "token", client.basic("server", OLD), {})

    assert server.put_token(OLD, "abcdef.0123456789abcdef") == 500
    if flavour.get("dialect"):
        server.fails_to_start(E1)
        server.set_token("abcdef.0123456789abcdef")
        server.fails_to_start("failed to normalize server token")
    else:
        assert on_disk(server) == NEW


def test_rows_10_and_13_stale_and_absent_peers(lab, flavour):
    cluster = lab.cluster(["config", "config", "none"], **flavour)
    handler, peer, absent = cluster.servers
    absent.stop()
    if absent.program == "rke2":  # Its etcd outlives the service.
        absent.run([absent.argument("/usr/local/bin/rke2-killall.sh")])
    assert handler.put_token(OLD, NEW) == 200

    assert peer.put_token(OLD, "other") == 500
    assert on_disk(peer) == "other"
    assert peer.put_token(OLD, NEW) == 200

    absent.set_token(NEW)
    absent.fails_to_start(E1)
    absent.set_token(OLD)
    absent.fails_to_start(e3(flavour))
    absent.set_token(NEW)
    absent.start()
    assert absent.accepts_server(NEW)


def test_rows_14_to_16_agents(lab, flavour):
    cluster = one_server(lab, flavour, ["bootstrap"])
    server, agent = cluster.hosts
    token = agent.configured_token()

    assert server.accepts_node(token)
    cluster.api("DELETE", f"{SECRETS}/bootstrap-token-{token[:6]}")
    assert server.accepts_node(token) is ("distribution" not in flavour)  # RKE2 has no cache.
    wait_for(lambda: not server.accepts_node(token), "the deleted token still works", 30)
    agent.restart()
    cluster.wait_alive(agent)

    agent.path("/etc/rancher/node/password").unlink()
    agent.path(f"/var/lib/rancher/{agent.program}/agent/client-kubelet.crt").unlink()
    agent.set_token(OLD)
    agent.restart(wait=False)
    agent.wait_for_log("Node password rejected")
    assert not agent.is_active()
    cluster.api("DELETE", "/api/v1/nodes/a1")
    agent.wait_ready()


@stand_in_only("injected faults")
def test_rows_9_and_17_by_their_faults(lab, flavour):
    server = one_server(lab, flavour)["s1"]

    server.fault("put-500-early", times=1)
    assert [server.put_token(OLD, token) for token in (NEW, NEW, OLD)] == [500, 500, 200]

    server.fault("ready-late", seconds=3)
    server.restart()
    status, body = server.request("GET", "readyz", client.basic("node", OLD))
    assert status == (500 if flavour.get("dialect") else 503)
    assert b"runtime core not ready" in body


@stand_in_only("the old dialect")
def test_recorded_requests_get_the_recorded_answers(lab):
    cluster = lab.cluster([{"layout": "config"}], ["env"], token="server-pw", agent_token="agent-pw", dialect="old")
    server = cluster["s1"]
    admin = cluster.admin_context(server)
    plain = client.tls(server.path(f"{server.server_dir}/tls/server-ca.crt").read_bytes())
    onward = ""
    for recorded in HTTP:
        request, expected = recorded["request"], recorded["body"]
        scheme, _, credential = request["auth"].partition(" ")
        headers = {"Bearer": {"Authorization": request["auth"]}}.get(scheme, {})
        headers = client.basic(*credential.split(":")) if scheme == "Basic" else headers
        path = request["path"].partition("&continue=")[0] + (
            f"&continue={onward}" if "&continue=" in request["path"] else ""
        )
        if "11 s ago" in recorded["what"]:
            time.sleep(11)

        status, body = client.request(
            server.url,
            admin if scheme == "admin" else plain,
            request["method"],
            path,
            request.get("body"),
            {**headers, **request.get("headers", {})},
        )

        assert status == recorded["status"], recorded["what"]
        if isinstance(expected, str):
            assert body.decode()[:25] == expected[:25], recorded["what"]
            continue
        body = json.loads(body)
        onward = body.get("metadata", {}).get("continue", onward)
        for key in ("kind", "message", "reason", "type") + (() if "node password" in recorded["what"] else ("data",)):
            assert body.get(key) == expected.get(key), recorded["what"]
        assert [item["data"] for item in body.get("items", [])] == [item["data"] for item in expected.get("items", [])]
        if expected.get("kind") == "TokenReview":
            assert body["status"]["user"] == expected["status"]["user"]
