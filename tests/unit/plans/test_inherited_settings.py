"""From a server's files to what a new server is given."""

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import RefusedError
from ansible_collections.k3stoken.fleet.plugins.module_utils._plans.join.inherited_settings import inherit
from ansible_collections.k3stoken.fleet.plugins.module_utils._server.settings_to_inherit import (
    ServerSetup,
    file_content,
)
from support.join_model import server_facts_of
from support.node_trees import CONFIG, ENV, UNIT, node_in, unit

SKIP = "server/manifests/sub/traefik.yaml.skip"


def setup_of(root, config="", arguments="", variables="", **files):
    return ServerSetup(node_in(root, {UNIT: unit(f"server {arguments}"), CONFIG: config, ENV: variables, **files}))


def sources(*settings, **more):
    return {f"s{n}": server_facts_of(each, **more) for n, each in enumerate(settings, 1)}


def test_flags_files_and_variables_all_count_but_not_what_is_the_nodes_own(tmp_path):
    setup = setup_of(
        tmp_path,
        "token: t\ncluster-init: true\nnode-label: [a=b]\nhttps-listen-port: 1\nnew-in-k3s: x\n"
        "disable: traefik, servicelb\n"
        "kubelet-arg: [provider-id=aws://1, max-pods=9, address=0.0.0.0, node-ip=192.0.2.1]\n",
        "--https-listen-port 7443 -i 192.0.2.1 --disable-scheduler --disable local-storage $MORE",
        "K3S_SYSTEM_DEFAULT_REGISTRY=r.test\nK3S_NODE_NAME=s1\nK3S_AGENT_TOKEN=a\nHTTP_PROXY=p\nPATH=/bin\nMORE=--etcd-s3\n",
    )

    assert setup.facts["settings"] == {
        "https-listen-port": ["7443"],
        "new-in-k3s": ["x"],
        "disable": ["traefik", "servicelb", "local-storage"],
        "kubelet-arg": ["max-pods=9", "address=0.0.0.0"],
        "etcd-s3": ["true"],
        "system-default-registry": ["r.test"],
    }
    assert setup.facts["environment"] == {"HTTP_PROXY": "p"}


@pytest.mark.parametrize(
    ("config", "variables"),
    [
        ("etcd-s3-secret-key: s3cret", ""),
        ("", "AWS_SECRET_ACCESS_KEY=s3cret"),
        ("", "PGPASSWORD=s3cret"),
        ("", "HTTPS_PROXY=u:s3cret@proxy"),
        ("datastore-endpoint: mysql://tcp(db)/k3s?p=s3cret", ""),
        ("etcd-s3-proxy: http://u:s3cret@proxy", ""),
        ("vpn-auth: name=tailscale,joinKey=s3cret", ""),
        ("kube-apiserver-arg: [oidc-client-secret=s3cret]", ""),
    ],
)
def test_secrets_show_as_placeholders(tmp_path, config, variables):
    setup = setup_of(tmp_path, config, variables=variables)

    assert "s3cret" not in str(setup.facts)
    assert ["s3cret" in setup.secrets[name] for name in setup.secrets if name in str(setup.facts)] == [True]


def test_the_files_that_settings_name_go_along_but_no_log_and_none_of_k3s_own(tmp_path):
    data = "/var/lib/rancher/k3s"
    arguments = [
        "admission-control-config-file=/etc/a.yaml",
        "audit-log-path=/audit.log",
        f"x={data}/server/tls/service.key",
    ]
    files = dict.fromkeys(
        ["/etc/b.yaml", "/audit.log", f"{data}/server/tls/service.key", f"{data}/{SKIP}", "/ca.pem"], "x"
    )
    files.update({"/etc/a.yaml": "plugins:\n- path: /etc/b.yaml\n", "/etc/rancher/k3s/registries.yaml": "mirrors:"})

    setup = setup_of(tmp_path, f"kube-apiserver-arg: {arguments}", variables="K3S_DATASTORE_CAFILE=/ca.pem", **files)

    found = {file["path"]: file for file in setup.facts["files"]}
    assert found.keys() == {"/etc/a.yaml", "/etc/b.yaml", "/ca.pem", "/etc/rancher/k3s/registries.yaml", SKIP}
    assert (found["/ca.pem"]["mode"], file_content(setup.secrets[found["/ca.pem"]["content"]])) == (0o644, b"x")


@pytest.mark.parametrize(
    ("first", "second", "inherited"),
    [
        ({"disable": ["a", "b"]}, {"disable": ["b", "a"]}, {"disable": ["a", "b"]}),
        ({"tls-san": ["lb", "s1"]}, {"tls-san": ["lb", "s2"]}, {"tls-san": ["lb", "s1", "s2"]}),
        ({}, {"cluster-cidr": ["10.42.0.0/16"]}, {"cluster-cidr": ["10.42.0.0/16"]}),
    ],
)
def test_servers_that_mean_the_same_agree(first, second, inherited):
    assert inherit(sources(first, second), {}, []).settings == inherited


def test_a_disagreement_is_named_until_the_user_or_the_host_settles_it():
    servers = sources({"etcd-snapshot-retention": ["9"]}, {})

    with pytest.raises(RefusedError, match="etcd-snapshot-retention: s1 has 9; s2 has none"):
        inherit(servers, {}, [])
    assert not inherit(servers, {"etcd-snapshot-retention": ["3"]}, []).settings
    assert not inherit(servers, {}, ["etcd-snapshot-retention"]).settings


@pytest.mark.parametrize(
    ("odd", "named"),
    [
        ({"environment": {"HTTP_PROXY": "<secret 0123456789ab>"}}, "HTTP_PROXY"),
        ({"files": [{"path": SKIP, "setting": None, "content": "<secret 0123456789ab>"}]}, f"the file {SKIP}"),
    ],
)
def test_so_is_one_on_a_variable_or_a_file(odd, named):
    with pytest.raises(RefusedError, match=f"disagree on {named}"):
        inherit({"s1": server_facts_of(**odd), "s2": server_facts_of()}, {}, [])


def test_with_split_roles_each_part_follows_the_servers_that_run_it():
    servers = {
        "s1": server_facts_of({"etcd-snapshot-retention": ["9"]}, apiserver=False),
        "s2": server_facts_of({"kube-apiserver-arg": ["v=2"]}, datastore="none"),
    }

    assert inherit(servers, {}, []).settings == {"etcd-snapshot-retention": ["9"], "kube-apiserver-arg": ["v=2"]}


@pytest.mark.parametrize(
    ("wanted", "refused"),
    [
        ({"disable": ["servicelb", "x"]}, False),
        ({"disable+": ["x"]}, False),
        ({"disable": ["x"]}, True),
        ({"flannel-backend": ["vxlan"]}, False),
        ({"flannel-backend": ["none"]}, True),
        ({"disable-helm-controller": ["false"]}, False),
        ({"disable-helm-controller": ["true"]}, True),
    ],
)
def test_the_user_wins_unless_k3s_requires_a_match(wanted, refused):
    servers = sources({"disable": ["servicelb"]})

    if refused:
        with pytest.raises(RefusedError, match="must agree"):
            inherit(servers, wanted, [])
    else:
        assert ("disable" in inherit(servers, wanted, []).settings) is ("disable" not in wanted)
