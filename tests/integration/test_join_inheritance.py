"""A new server runs the cluster as the others do, wherever they have their settings from."""

from support.cluster_checks import fingerprint, state_of
from support.frontends import playbook
from support.joining import content_and_mode, folder_host, inventory_of, settings_shown
from support.marks import LONG

S3_KEY = "bucket-s3cret-51b7"


def test_k3s_settings_come_from_flags_files_and_the_environment(lab):
    files = {
        "/etc/ssl/database-ca.crt": ("the database's CA\n", 0o644),
        "/etc/kubernetes/audit.yaml": ("kind: Policy\n", 0o640),
        "/var/lib/rancher/k3s/server/manifests/traefik.yaml.skip": ("", 0o600),
    }
    config = {
        "kube-apiserver-arg": ["audit-policy-file=/etc/kubernetes/audit.yaml"],
        "kubelet-arg": ["max-pods=200", "provider-id=metal://s1", "node-ip=192.0.2.1", "address=0.0.0.0"],
        "default-local-storage-path": "/srv/volumes",
        "etcd-s3-secret-key": S3_KEY,
        "etcd-snapshot-retention": 9,
        "node-label": ["rack=one"],
        "node-taint": ["dedicated=first:NoSchedule"],
    }
    environment = {"/etc/default/k3s": ("K3S_DATASTORE_CAFILE=/etc/ssl/database-ca.crt\n", 0o600)}
    options = {"flags": ["--system-default-registry", "registry.invalid"], "files": {**files, **environment}}
    cluster = lab.cluster([{"layout": "config", "config": config, **options}], datastore="external")
    server = folder_host(cluster, "server", {"etcd-snapshot-retention": 3, "kube-apiserver-arg+": ["event-ttl=30m"]})
    folder_host(cluster, "agent")

    run = playbook("join", inventory_of(cluster), "-vvvv", "--diff").succeeded()

    expected = {
        "system-default-registry": ["registry.invalid"],
        "datastore-cafile": ["/etc/ssl/database-ca.crt"],
        "default-local-storage-path": ["/srv/volumes"],
        "kube-apiserver-arg": [*config["kube-apiserver-arg"], "event-ttl=30m"],
        "kubelet-arg": ["max-pods=200", "address=0.0.0.0"],
        "etcd-snapshot-retention": ["3"],
        "node-label": None,
        "node-taint": None,
    }
    shown = settings_shown(cluster, "s2")
    assert {key: shown.get(key) for key in expected} == expected
    assert {path: content_and_mode(server, path) for path in files} == files
    assert server.settings().get("etcd-s3-secret-key") == S3_KEY
    assert S3_KEY not in run.output
    assert fingerprint(S3_KEY) in run.output
    assert not settings_shown(cluster, "a1").keys() & expected.keys()


@LONG
def test_rke2_keeps_its_network_its_ingress_and_its_profile(lab):
    config = {
        "ingress-controller": "traefik",
        "profile": "cis",
        "enable-servicelb": True,
        "cloud-provider-name": "external",
    }
    files = {"/etc/default/rke2-server": ("RKE2_CNI=cilium\n", 0o644)}
    cluster = lab.cluster([{"layout": "config", "config": config, "files": files}], distribution="rke2")
    folder_host(cluster, "server")

    playbook("join", inventory_of(cluster)).succeeded()

    expected = {"cni": ["cilium"], **{key: [str(value).lower()] for key, value in config.items()}}
    shown = settings_shown(cluster, "s2")
    assert {key: shown.get(key) for key in expected} == expected


def test_servers_that_disagree_are_refused_until_someone_decides(lab):
    key = "etcd-snapshot-retention"
    cluster = lab.cluster([{"layout": "config", "config": {key: count}} for count in (5, 9)], datastore="external")
    server = folder_host(cluster, "server")
    before, undecided = state_of(cluster), inventory_of(cluster)

    playbook("join", undecided).failed(key)
    assert state_of(cluster) == before

    server.joining["k3stoken_config"][key] = 7
    playbook("join", inventory_of(cluster), "--check").succeeded()

    playbook("join", undecided, k3stoken_settings_from="s2").succeeded()
    assert settings_shown(cluster, "s3")[key] == ["9"]
