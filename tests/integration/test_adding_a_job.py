"""A job that is added as docs/architecture.md says runs, and stops other jobs while it is half done."""

import functools
import json
import shlex
import shutil

from support.data import DATA
from support.frontends import REPO, plugin
from support.marks import LONG

# For each shared file: the import that the job needs, the line that opens the table, and the job's row.
SHARED_FILES = {
    "module_utils/_handlers/handler_table.py": (
        "from .drain.record_stage import record_drain_stage",
        "HANDLERS = _by_step(\n",
        "record_drain_stage",
    ),
    "module_utils/_facts/unfinished_jobs.py": (
        "from .drain_state import DRAIN_FORMAT",
        "CHECKPOINT_FORMATS: tuple[CheckpointFormat[t.Any], ...] = (\n",
        "DRAIN_FORMAT",
    ),
    "plugin_utils/_cli/commands.py": ("", "COMMANDS = {\n", '"drain": ("drain", "An example")'),
}


def collection_with_the_job(folder):
    for name in ("meta", "playbooks", "plugins", "roles"):
        shutil.copytree(REPO / name, folder / name)
    shutil.copytree(DATA / "example_job", folder / "plugins", dirs_exist_ok=True)
    shutil.copytree(folder / "roles/sync", folder / "roles/drain")
    shutil.copy(folder / "playbooks/sync.yml", folder / "playbooks/drain.yml")
    for path in (folder / "playbooks/drain.yml", *folder.glob("roles/drain/*/*.yml")):
        path.write_text(path.read_text().replace("sync", "drain").replace("k3stoken_new_token", "k3stoken_stage"))
    for name, (imported, table, row) in SHARED_FILES.items():
        path = folder / "plugins" / name
        path.write_text(path.read_text().replace(table, f"{imported}\n{table}    {row},\n"))
    return shutil.copy(REPO / "kubectl-k3stoken", folder)


@LONG
def test_a_job_needs_only_its_own_files_and_three_shared_ones(lab, tmp_path):
    cluster = lab.cluster(["config"], datastore="sqlite")
    run = functools.partial(plugin, program=collection_with_the_job(tmp_path / "collection"))
    hosts = "-i", cluster.inventory
    finish = f"kubectl k3stoken drain -i {hosts[1]} --stage done"

    assert run("drain", *hosts, "--stage", "begun").returncode == 0

    assert [each["command"] for each in json.loads(run("status", *hosts, "-o", "json").stdout)["runs"]] == [finish]
    refused = run("rotate", *hosts)
    assert (refused.returncode, "A drain is half done" in refused.stderr, finish in refused.stderr) == (1, True, True)
    assert run(*shlex.split(finish)[2:]).returncode == 0
    assert json.loads(cluster["s1"].read(f"{cluster['s1'].server_dir}/k3stoken/drain.json"))["stage"] == "done"
