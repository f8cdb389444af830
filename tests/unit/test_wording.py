"""Advice names the user's own command and flags, whichever front end prints it."""

import dataclasses
import json
import shlex

import pytest
from ansible import context
from ansible_collections.k3stoken.fleet.plugins.module_utils._advised_commands import (
    SYNC,
    JobCommand,
    ModuleWording,
    Wording,
    option,
)
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli.flag_parsing import read_line
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli.variable_flags import plugin_wording, variables_of
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._plugin_wording import WORDING_VARIABLE
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._user_wording import user_wording
from support.frontends import REPO

AWKWARD = "/a folder/it's <<odd>> $HOME 100% é"


@pytest.mark.parametrize(
    ("job", "variables", "parsed"),
    [
        ("sync", {"restart_pods": "true"}, {"restart_pods": True}),
        ("rotate", {"rotate": "agent", "take_over": "r1"}, None),
        ("restore", {"snapshot": AWKWARD}, None),
        ("revoke", {"revoke": "everything", "revoke_nodes": "a,b"}, {"revoke_nodes": ["a", "b"]}),
    ],
)
def test_the_plugin_reads_its_own_advice_back_as_the_same_variables(job, variables, parsed):
    advice = plugin_wording("sync", "-i 'my hosts.yml'").apply(f"{JobCommand(job, variables)}")

    program, plugin, *words = shlex.split(advice)
    options = read_line(words).options()
    given = {name.removeprefix("k3stoken_"): value for name, value in variables_of(options).items() if value}
    assert (program, plugin, words[0], options.inventory) == ("kubectl", "k3stoken", job, ["my hosts.yml"])
    assert given == {**variables, **(parsed or {})}


def test_a_variable_with_no_flag_and_a_job_with_no_command_go_through_ansibles_own():
    wording = plugin_wording("sync", "-i hosts --ssh-user=ops")

    assert wording.apply(option("take_over", "r1")) == "-e k3stoken_take_over=r1"
    assert wording.command(JobCommand("join")) == "ansible-playbook -i hosts --user=ops k3stoken.fleet.join"


def test_each_front_end_words_an_option_its_own_way():
    wordings = Wording(), ModuleWording(), plugin_wording("node")

    assert [each.apply(f"Add {option('allow_managed')}.") for each in wordings] == [
        "Add -e k3stoken_allow_managed=true.",
        "Add `allow_managed: true`.",
        "Add --allow-managed.",
    ]


def test_a_value_with_spaces_reaches_ansible_whole():
    words = shlex.split(Wording().apply(str(JobCommand("restore", {"snapshot": AWKWARD}))))

    assert json.loads(words[-1]) == {"k3stoken_snapshot": AWKWARD}


def test_a_playbooks_advice_repeats_the_flags_that_reach_the_hosts_and_no_others(monkeypatch):
    given = {"inventory": ["a b.yml"], "remote_user": "ops", "become_ask_pass": True, "subset": "s1"}
    monkeypatch.setattr(context, "CLIARGS", {**given, "extra_vars": ["k3stoken_new_token=s3cret"]})

    assert user_wording({"k3stoken_hosts": "prod"}, str).command(SYNC) == (
        "ansible-playbook -i 'a b.yml' --user=ops --ask-become-pass -e k3stoken_hosts=prod k3stoken.fleet.sync"
    )


def test_a_playbook_that_the_plugin_started_advises_the_plugin():
    sent = json.loads(json.dumps(dataclasses.asdict(plugin_wording("restore", "--discover"))))

    wording = user_wording({WORDING_VARIABLE: sent}, str)

    assert wording.apply(f"{option('confirm')}, or {SYNC}") == "--yes, or kubectl k3stoken sync --discover"


@pytest.mark.parametrize("text", ["<<>>", "<<k3stoken.fleet.sync; rm>>", "a << b >> c", "<<k3stoken_x=$(id)>>"])
def test_other_text_stays_as_it_is(text):
    assert Wording().apply(text) == text


def test_the_core_spells_out_no_jobs_command():
    spelt = (
        "ansible-playbook",
        "k3stoken.fleet.",
        *(f"k3stoken {job}" for job in ("sync", "rotate", "restore", "revoke")),
    )
    sources = list((REPO / "plugins/module_utils").glob("_*/**/*.py"))

    assert len(sources) > 100
    assert not [path.name for path in sources if any(each in path.read_text() for each in spelt)]
