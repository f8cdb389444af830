import yaml
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.plain_yaml import read_plain
from hypothesis import given, settings
from hypothesis import strategies as st

LINES = [
    f"{' ' * indent}{dash}{rest}"
    for indent in (0, 2, 4)
    for dash in ("", "- ")
    for rest in ("a:", "b:", "c: x", "d: {}", "e: no")
]


def test_it_reads_what_k3s_writes():
    text = "clusters:\n- cluster:\n    server: https://127.0.0.1:6443\n  name: default\n- name: b\npreferences: {}\n"

    assert read_plain(text.splitlines()) == yaml.safe_load(text)


@settings(max_examples=1000)
@given(st.lists(st.sampled_from(LINES), max_size=5))
def test_it_agrees_with_pyyaml_or_declines(lines):
    read = read_plain(["top:", *lines])

    assert read is None or read == yaml.safe_load("\n".join(["top:", *lines]))
