import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._fleet.role_variables import Variables
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._fleet.write_stores import store_tokens


def store(stage, **given):
    variables = Variables("rotate", {f"k3stoken_{name}": value for name, value in given.items()}, lambda value: value)
    return store_tokens(variables, None, {}, stage, {"server": "f"}, {"f": "new"}, ca_hash=None)


@pytest.mark.parametrize(("stage", "goes_on"), [("pending", False), ("current", True)])
def test_one_failing_store_keeps_only_an_unused_token_from_the_next(tmp_path, stage, goes_on):
    with pytest.raises(K3sTokenError, match="run the same command again"):
        store(stage, sops_file=str(tmp_path / "missing.yaml"), store_command=["tee", str(tmp_path / "kept")])

    assert (tmp_path / "kept").exists() == goes_on


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"store_command": ["true"], "store_timeout": 0}, "k3stoken_store_timeout"),
        ({"sops_file": "s.yaml", "sops_variable": "a", "sops_agent_variable": "a"}, "both be stored as a"),
    ],
)
def test_bad_settings(given, cause):
    with pytest.raises(K3sTokenError, match=cause):
        store("check", **given)
