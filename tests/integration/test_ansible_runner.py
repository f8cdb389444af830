"""Jobs as AWX runs them: through ansible-runner, which keeps every event, with more in it than the output shows."""

import base64
import json
import subprocess

import pytest
import yaml
from support.cluster_checks import assert_on_token, server_token
from support.frontends import BIN, QUICK, environment
from support.marks import LONG
from support.stores import VAULT
from support.versions import ansible_bin

GIVEN = "given-s3cret"


class Job:
    """A project with one playbook. A credential arrives as a file of variables, the vault's password at a prompt."""

    def __init__(self, folder, name, inventory, credential=None, tools=BIN, **variables):
        files = {
            "project/site.yml": [{"ansible.builtin.import_playbook": f"k3stoken.fleet.{name}"}],
            "env/extravars": {**QUICK, **variables},
            "env/passwords": {r"Vault password:\s*?$": "pw"},
            "env/credential": credential or {},
        }
        for path, content in files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_text(yaml.safe_dump(content))
        flags = f"--diff --ask-vault-pass -e @{folder}/env/credential"
        command = [BIN / "ansible-runner", "run", folder, "-p", "site.yml", "--inventory", inventory, "-vvvvv"]
        env = environment(ANSIBLE_DISPLAY_ARGS_TO_STDOUT="1")
        done = subprocess.run(
            [*command, f"--cmdline={flags}"],
            env={**env, "PATH": f"{tools}:{env['PATH']}"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=400,
            check=False,
        )
        self.status, self.output = done.returncode, done.stdout + done.stderr
        self.kept = {path: path.read_text() for path in folder.glob("artifacts/**/*") if path.is_file()}
        self.events = [json.loads(text) for path, text in self.kept.items() if path.parent.name == "job_events"]

    def assert_kept_none_of(self, *tokens):
        results = [event["event_data"]["res"] for event in self.events if event["event"] == "runner_on_ok"]
        assert any("answer" in result for result in results), "the events do not hold the tasks' results"
        forms = [form for token in tokens for form in spellings(token)]
        texts = {**self.kept, "output": self.output}
        assert not [(place, form) for place, text in texts.items() for form in forms if form in text]


def spellings(token):
    """Plain, and inside base64 at each of its three offsets."""
    return [token, *(base64.b64encode(b"x" * shift + token.encode())[4:-4].decode() for shift in range(3))]


@pytest.mark.parametrize("release", [None, pytest.param("oldest", marks=LONG), pytest.param("newest", marks=LONG)])
def test_no_token_is_in_the_events_or_artifacts(lab, tmp_path, release):
    cluster = lab.cluster(["config"], ["env"], datastore="sqlite")
    tools, vault = ansible_bin(release), tmp_path / "vault.yml"
    vault.write_bytes(VAULT.encrypt(f"k3stoken_server_token: {cluster.token}\n"))
    credential = {"k3stoken_new_token": GIVEN}

    given = Job(tmp_path / "1", "rotate", cluster.inventory, credential=credential, tools=tools)

    assert given.status == 0, given.output[-4000:]
    assert_on_token(cluster, GIVEN, cluster.token)
    given.assert_kept_none_of(GIVEN, cluster.token)

    generated = Job(tmp_path / "2", "rotate", cluster.inventory, tools=tools, k3stoken_vault_file=str(vault))

    assert generated.status == 0, generated.output[-4000:]
    new = server_token(cluster["s1"])
    assert_on_token(cluster, new, GIVEN)
    assert new in VAULT.decrypt(vault.read_bytes()).decode()
    generated.assert_kept_none_of(new, GIVEN, cluster.token)


@LONG
def test_nor_where_a_job_fails_or_a_server_hands_over_the_token(lab, tmp_path):
    cluster = lab.cluster(["config"], ["env"], datastore="sqlite")
    credential = {"k3stoken_new_token": GIVEN}

    failed = Job(tmp_path / "1", "rotate", lab.inventory(cluster.servers), credential=credential)
    synced = Job(tmp_path / "2", "sync", cluster.inventory)

    assert (failed.status, synced.status) == (2, 0), synced.output[-4000:]
    assert_on_token(cluster, GIVEN, cluster.token)
    failed.assert_kept_none_of(GIVEN, cluster.token)
    synced.assert_kept_none_of(GIVEN, cluster.token)
