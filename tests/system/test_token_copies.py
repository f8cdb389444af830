"""Copies of the old token, in the cluster and in seeds that a restart puts back."""

import base64
import gzip

from support.cluster_checks import assert_lasts, server_token, state_of
from support.marks import only_on
from support.system_runs import run

OLD, NEW = "oldoldold1234567890abcdefold", "newnewnew0987654321fedcbanew"
pytestmark = only_on("k3s")
SEED = "/etc/rancher/k3s/config.yaml.seed"


def add_objects(cluster):
    text = f"#cloud-config\nruncmd:\n- K3S_TOKEN=K10{cluster.ca_hash}::server:{OLD} sh install.sh\n"
    objects = {
        "ConfigMap default/plain": {"data": {"init": text}},
        "ConfigMap kube-system/packed": {"data": {"init": base64.b64encode(gzip.compress(text.encode())).decode()}},
        "Secret kube-system/autoscaler": {"stringData": {"init": base64.b64encode(text.encode()).decode()}},
        "Secret default/prod-token": {"type": "cluster.x-k8s.io/secret", "stringData": {"value": OLD}},
    }
    paths = {}
    for place, body in objects.items():
        kind, namespace, name = place.replace("/", " ").split()
        folder = f"/api/v1/namespaces/{namespace}/{kind.lower()}s"
        assert cluster.api("POST", folder, {"metadata": {"name": name}, **body})[0] == 201
        paths[place] = f"{folder}/{name}"
    return paths


def add_seed(host):
    host.write(SEED, host.read(host.config_file))
    hook = f"[Service]\nExecStartPre=/bin/cp {SEED} {host.config_file}\n"
    host.write(f"/etc/systemd/system/{host.service}.service.d/seed.conf", hook, 0o644)
    host.systemctl("daemon-reload")


def fix_seed(host):
    host.write(SEED, host.read(SEED).replace(OLD, NEW))


def test_copies_are_named_and_a_token_that_comes_back_fails_the_run_until_its_config_template_is_fixed(lab):
    cluster = lab.cluster(["config"], ["config"], datastore="sqlite", token=OLD)
    server, agent = cluster.hosts
    cluster.wait_alive(server)
    paths = add_objects(cluster)
    objects = {place: cluster.api("GET", path)[1] for place, path in paths.items()}
    for host in cluster.hosts:
        add_seed(host)
    before = state_of(cluster)

    run("rotate", cluster.inventory, k3stoken_new_token=NEW).failed("s1 would get the old token back", SEED)
    assert state_of(cluster) == before

    forced = run("rotate", cluster.inventory, k3stoken_new_token=NEW, k3stoken_allow_managed=True)
    forced.failed(f"is back in {server.config_file}", f"It came from {SEED}", *paths)
    assert server.configured_token().endswith(OLD)

    fix_seed(server)
    for job, variables in (("rotate", {"k3stoken_new_token": NEW}), ("sync", {})):
        run(job, cluster.inventory, **variables).failed("restart of k3s-agent", f"It came from {SEED}")
        assert server.accepts_server(NEW)
        assert agent.configured_token().endswith(OLD)
    cluster.wait_alive(server)

    audit = run("audit", cluster.inventory, k3stoken_fail_on="high").failed("token-comes-back", SEED, *paths)

    fix_seed(agent)
    done = run("sync", cluster.inventory).succeeded()

    assert [done.output.count(place) for place in (*paths, SEED)] == [2, 2, 2, 2, 0]  # The plan and the summary.
    assert not [secret for secret in (OLD, NEW) if secret in forced.output + audit.output + done.output]
    assert {place: cluster.api("GET", path)[1] for place, path in paths.items()} == objects
    assert server_token(server) == NEW
    assert_lasts(cluster, NEW, OLD)
