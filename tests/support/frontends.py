"""Run the product as a user does: its playbooks, its modules and its kubectl plugin."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

REPO = Path(__file__).resolve().parents[2]
BIN = Path(sys.executable).parent
# As for a user with no ansible.cfg.
ANSIBLE_DEFAULTS = {"ANSIBLE_PIPELINING": None, "ANSIBLE_FORKS": None}
# The practice servers start in a second, so they need not be watched for long.
QUICK = {"k3stoken_settle": 0.5, "k3stoken_timeout": 60}


class Unsafe(str):
    """Text that Ansible must not take for a template."""

    __slots__ = ()


yaml.SafeDumper.add_representer(Unsafe, lambda dumper, text: dumper.represent_scalar("!unsafe", str(text), style='"'))


def environment(base=None, **extra):
    env = {**(base or os.environ), "ANSIBLE_NOCOLOR": "1", "ANSIBLE_PIPELINING": "1", "ANSIBLE_FORKS": "10", **extra}
    env = {name: value for name, value in env.items() if value is not None}
    env["PATH"] = f"{env['PATH']}{os.pathsep}{BIN}"
    return env


class Run:
    """One ansible-playbook process. Variables travel in a private file, never on the command line."""

    def __init__(self, playbook, inventory, *arguments, variables=None, env=None, prefix=(), ansible_bin=BIN):
        self._folder = tempfile.TemporaryDirectory()
        folder = Path(self._folder.name)
        (folder / "vars.yml").write_text(yaml.safe_dump({**QUICK, **(variables or {})}))
        if not isinstance(playbook, str):
            (folder / "play.yml").write_text(yaml.safe_dump(playbook, sort_keys=False))
            playbook = folder / "play.yml"
        self._log = folder / "output"
        command = [*prefix, ansible_bin / "ansible-playbook", "-i", inventory, "-e", f"@{folder}/vars.yml"]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*command, *arguments, playbook],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment(**(env or {})),
                cwd=folder,
                start_new_session=True,
            )
        self.output = ""
        self.status = None

    def so_far(self):
        return self._log.read_text(errors="replace")

    def wait(self, timeout=400):
        try:
            self.status = self.process.wait(timeout)
        finally:
            if self.status is None:
                os.killpg(self.process.pid, 9)
            self.output = self.so_far()
            self._folder.cleanup()
        return self

    def kill(self, sparing=None):
        """With its workers, which Ansible puts in sessions of their own, and the modules that they run here."""
        doomed = [self.process.pid]
        for pid in doomed:
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGSTOP)
                for children in Path(f"/proc/{pid}/task").glob("*/children"):
                    found = map(int, children.read_text().split())
                    doomed += [child for child in found if child != sparing and not is_service(child)]
        for pid in doomed:
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        return self.wait()

    def succeeded(self):
        assert self.status == 0, self.output[-6000:]
        return self

    def failed(self, *phrases):
        assert self.status not in (0, None), self.output[-6000:]
        assert "Traceback" not in self.output, self.output[-6000:]
        for phrase in phrases:
            assert phrase in self.output, self.output[-6000:]
        return self

    @property
    def changed(self):
        """The count of changed tasks, by host."""
        return {host: int(count) for host, count in re.findall(r"(?m)^(\S+) +: ok=\d+ +changed=(\d+)", self.output)}


def is_service(pid):
    """A folder host's systemctl stands for its init, which outlives any controller."""
    return b"systemctl" in Path(f"/proc/{pid}/cmdline").read_bytes()


def playbook(name, inventory, *arguments, env=None, ansible_bin=BIN, **variables):
    return Run(
        f"k3stoken.fleet.{name}", inventory, *arguments, variables=variables, env=env, ansible_bin=ansible_bin
    ).wait()


def tasks(inventory, hosts, task_list, *arguments, ansible_bin=BIN, **variables):
    """Run tasks that register `result`, and return the run with that result."""
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "result.json")
        save = {
            "ansible.builtin.copy": {"content": "{{ result | to_json }}", "dest": str(saved), "mode": "0600"},
            "delegate_to": "localhost",
            "check_mode": False,
            "changed_when": False,
            "no_log": True,
            "vars": {"ansible_python_interpreter": sys.executable},
        }
        play = [{"hosts": hosts, "gather_facts": False, "tasks": [*task_list, save]}]
        run = Run(play, inventory, *arguments, variables=variables, ansible_bin=ansible_bin).wait()
        run.result = json.loads(saved.read_text()) if saved.exists() else None
    return run


def plugin(*arguments, env=None, stdin="", program=REPO / "kubectl-k3stoken"):
    command = [sys.executable, program, *map(str, arguments)]
    done = subprocess.run(
        command, input=stdin, capture_output=True, text=True, env=environment(env), timeout=400, check=False
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done
