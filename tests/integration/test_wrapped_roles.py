"""However a play wraps a role, it works or is refused by name. These share one cluster."""

import json

import pytest
from support.cluster_checks import assert_on_token, server_token, state_of
from support.frontends import Run, playbook
from support.joining import folder_host
from support.versions import ansible_bin

pytestmark = pytest.mark.xdist_group("wrapped-roles")
ROTATE = {"name": "k3stoken.fleet.rotate"}


@pytest.fixture(scope="module")
def cluster(shared_lab):
    return shared_lab.cluster(["config"], ["config", "env"], datastore="sqlite")


@pytest.fixture
def untouched(cluster):
    before = state_of(cluster)
    yield cluster
    assert state_of(cluster) == before


def run(inventory, *arguments, task=None, release=None, variables=None, **keywords):
    tasks = [task or {"ansible.builtin.import_role": ROTATE}]
    play = [{"hosts": "all", "gather_facts": False, "tasks": tasks, **keywords}]
    return Run(play, inventory, *arguments, variables=variables, ansible_bin=ansible_bin(release)).wait()


def regrouped(cluster, groups, **group_variables):
    path = cluster.lab.directory / "regrouped.json"
    inventory = {
        group: {"hosts": {name: cluster[name].variables() for name in names}, "vars": group_variables.get(group, {})}
        for group, names in groups.items()
    }
    path.write_text(json.dumps(inventory))
    return path


def test_a_play_in_check_mode_changes_no_vault_file(untouched, tmp_path):
    (tmp_path / "password").write_text("pw")
    variables = {"k3stoken_vault_file": str(tmp_path / "vault.yml")}
    tasks = [{"ansible.builtin.import_role": {"name": f"k3stoken.fleet.{job}"}} for job in ("rotate", "join")]

    done = run(
        untouched.inventory,
        "--vault-password-file",
        tmp_path / "password",
        task={"block": tasks},
        variables=variables,
        check_mode=True,
    )

    assert "Restart s1" in done.succeeded().output
    assert "The server token is" not in done.output
    assert not (tmp_path / "vault.yml").exists()


@pytest.mark.parametrize(
    ("wrapping", "arguments", "named"),
    [
        ({"serial": 2}, [], "does not work with serial"),
        ({"serial": 1, "task": {"ansible.builtin.import_role": {"name": "k3stoken.fleet.audit"}}}, [], "with serial"),
        ({"strategy": "free", "release": "oldest"}, [], "with strategy: free"),
        ({"task": {"ansible.builtin.import_role": ROTATE, "run_once": True}}, [], "with run_once"),
        (
            {"task": {"ansible.builtin.import_role": ROTATE, "delegate_to": "s1"}, "release": "newest"},
            [],
            "with delegate_to",
        ),
        ({"task": {"ansible.builtin.include_role": ROTATE, "tags": ["x"]}}, ["--tags", "x"], "With these --tags"),
    ],
)
def test_refused_by_name(untouched, wrapping, arguments, named):
    run(untouched.inventory, *arguments, **wrapping).failed(named)


def test_a_role_whose_tags_are_not_asked_for_is_skipped(untouched):
    done = run(untouched.inventory, "--tags", "other", task={"ansible.builtin.import_role": ROTATE, "tags": ["x"]})

    assert "Survey" not in done.succeeded().output


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["-e", "k3stoken_hosts=edeg"], "No host matches edeg. The inventory's groups are: all, server, agent."),
        (["-e", "k3stoken_hosts=server", "--limit", "agent"], "within --limit agent"),
        (["--tags", "x"], "With these --tags"),
        (["--start-at-task", "Plan"], "--start-at-task would skip the survey"),
    ],
)
def test_a_playbook_that_would_do_nothing_fails(untouched, arguments, named):
    playbook("rotate", untouched.inventory, *arguments).failed(named)


def test_join_names_the_groups_where_it_knows_none_for_the_agents(untouched):
    inventory = regrouped(untouched, {"control_plane": ["s1"], "gpu_workers": ["a1", "a2"]})

    playbook("join", inventory).failed("control_plane, gpu_workers", "k3stoken_agent_group")


def test_hosts_that_disagree_on_a_variable_of_the_whole_run_are_refused(untouched):
    inventory = untouched.lab.inventory(
        untouched.hosts, s1={"k3stoken_new_token": "one-s3cret"}, a2={"k3stoken_new_token": "two-s3cret"}
    )

    done = playbook("rotate", inventory, "-v").failed("k3stoken_new_token holds for the whole run", "s1 | a2")

    assert "s3cret" not in done.output


def test_the_group_worker_is_known_and_its_variables_count(cluster):
    options = {"k3stoken_restart_agents": False, "k3stoken_agent_batch": 2, "k3stoken_new_token": "from-the-workers"}
    inventory = regrouped(cluster, {"master": ["s1"], "worker": ["a1", "a2"]}, worker=options)
    old, pids = server_token(cluster["s1"]), [agent.pid() for agent in cluster.agents]

    done = playbook("rotate", inventory).succeeded()

    assert_on_token(cluster, "from-the-workers", old)
    assert [agent.pid() for agent in cluster.agents] == pids
    assert "Update agents, 2 at a time" in done.output
    assert "Agents were not restarted: a1, a2" in done.output


@pytest.mark.parametrize("release", ["oldest", "newest"])
def test_a_when_that_leaves_out_the_first_host_and_tags_that_are_asked_for(cluster, release):
    old, inventory = server_token(cluster["s1"]), regrouped(cluster, {"first": ["a2"], "rest": ["s1", "a1"]})
    held = cluster["a2"].configured_token()
    task = {"ansible.builtin.import_role": ROTATE, "when": "inventory_hostname != 'a2'", "tags": ["x"]}

    done = run(inventory, "--tags", "x", task=task, release=release).succeeded()

    assert server_token(cluster["s1"]) != old
    assert cluster["a1"].configured_token().endswith(server_token(cluster["s1"]))
    assert cluster["a2"].configured_token() == held
    assert "Left out, and maybe on a retired token: a2" in done.output


def test_a_join_works_in_batches(lab):
    cluster = lab.cluster(["config"], datastore="sqlite")
    agents = [folder_host(cluster, "agent") for _ in range(2)]
    inventory = lab.inventory(cluster.hosts, **{agent.name: agent.joining for agent in agents})

    run(inventory, task={"ansible.builtin.include_role": {"name": "k3stoken.fleet.join"}}, serial=2).succeeded()

    assert all(cluster.node_is_ready(agent.name) for agent in agents)
