import yaml
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.kubectl_yaml import load_yaml


def test_it_reads_what_k3s_writes():
    text = "clusters:\n- cluster:\n    server: https://127.0.0.1:6443\n  name: default\n- name: b\npreferences: {}\n"

    assert load_yaml(text, "k3s.yaml") == yaml.safe_load(text)
