"""One server that was set up with care grows into a cluster whose servers all run as it does."""

from support.cluster_checks import state_of
from support.joining import content_and_mode, inventory_of, settings_shown, system_host, voters
from support.marks import only_on
from support.system_runs import run

PORT = 7443
POLICY = "/etc/kubernetes/audit-policy.yaml"
SETTINGS = {
    "https-listen-port": PORT,
    "kube-apiserver-arg": ["event-ttl=30m", f"audit-policy-file={POLICY}", "audit-log-path=/var/log/audit.log"],
    "etcd-snapshot-schedule-cron": "17 3 * * *",
}
FILES = {
    POLICY: ("apiVersion: audit.k8s.io/v1\nkind: Policy\nrules:\n- level: None\n", 0o640),
    "/var/lib/rancher/k3s/server/manifests/local-storage.yaml.skip": ("", 0o644),
}


@only_on("k3s")
def test_one_server_grows_to_three_and_an_agent(lab):
    config, flags = {**SETTINGS, "node-label": ["rack=one"]}, ["--etcd-snapshot-retention=9"]
    cluster = lab.cluster([{"layout": "flag", "config": config, "flags": flags, "files": FILES}])
    for role in ("server", "server", "agent"):
        host = system_host(cluster, role)
        host.port = host.api_port = PORT
    first, inventory = cluster["s1"], inventory_of(cluster)

    run("join", inventory).succeeded()

    cluster.wait_alive(*cluster.hosts)
    assert voters(first) == ["s1", "s2", "s3"]
    for server in cluster.servers:
        shown = settings_shown(cluster, server.name)
        assert shown.get("https-listen-port") == [str(PORT)], server
        assert shown.get("kube-apiserver-arg") == SETTINGS["kube-apiserver-arg"], server
        assert shown.get("etcd-snapshot-schedule-cron") == ["17 3 * * *"], server
        assert shown.get("etcd-snapshot-retention") == ["9"], server
        assert {path: content_and_mode(server, path) for path in FILES} == FILES, server
        assert cluster.api_answers(server), server
    assert [name for name, node in cluster.nodes().items() if "rack" in node["metadata"]["labels"]] == ["s1"]
    assert not settings_shown(cluster, "a1").keys() & SETTINGS.keys()
    assert list(first.path(f"{first.server_dir}/db/snapshots").glob("k3stoken-*"))
    assert not cluster.bootstrap_tokens()

    before = state_of(cluster)
    assert set(run("join", inventory).succeeded().changed.values()) == {0}
    assert state_of(cluster) == before
