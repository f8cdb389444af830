"""Put the binary and a service on a host that lacks them. Nothing here starts anything, or sees a token."""

from __future__ import annotations

import hashlib
import http.client
import os
import shutil
import tempfile
import urllib.request

from ..._distribution import RKE2, Distribution
from ..._errors import InputError, NodeError
from ..._node.files_and_commands import Machine, sha256_of
from ..._node.service_manager import version_of
from ..._printable_text import printable
from ..._steps.join_steps import BinarySource, FetchBinary
from ..step_context import StepContext
from ..step_outcome import Outcome

_SCRIPT_LIMIT = 1024 * 1024
_SCRIPT_TIMEOUT = 900.0

_UNIT = """[Unit]
Description={program} {role}
Wants=network-online.target
After=network-online.target

[Service]
Type=notify
EnvironmentFile=-/etc/default/%N
EnvironmentFile=-/etc/sysconfig/%N
ExecStartPre=-/sbin/modprobe -a br_netfilter overlay
ExecStart={binary} {role}
KillMode=process
Delegate=yes
LimitNOFILE=1048576
LimitNPROC=infinity
LimitCORE=infinity
TasksMax=infinity
TimeoutStartSec=0
Restart=always
RestartSec=5s

[Install]
WantedBy=multi-user.target
"""
_INIT_SCRIPT = """#!/sbin/openrc-run

supervisor=supervise-daemon
command="{binary}"
command_args="{role}"
output_log=/var/log/{name}.log
error_log=/var/log/{name}.log
respawn_delay=5
respawn_max=0

depend() {{
    want cgroups
    after network-online
}}
"""


def install_binary(
    machine: Machine, distribution: Distribution, role: str, source: BinarySource, sent_file: str | None
) -> None:
    if source.copy:
        location = sent_file or machine.locate(source.copy)
        _install_copy(machine, f"/usr/local/bin/{distribution.name}", location, source)
    elif not source.version:
        raise InputError(f"This host has no {distribution.name}", "Give the cluster's version, or a binary.")
    elif machine.root != "/":
        raise InputError("The install script cannot install under another root", "Give a binary.")
    else:
        _run_script(machine, distribution, role, source)


def _install_copy(machine: Machine, path: str, location: str, source: BinarySource) -> None:
    try:
        with open(location, "rb") as file:
            content = file.read()
    except OSError as error:
        raise NodeError(f"The binary {source.copy} cannot be read: {error.strerror}", "Copy it there first.") from None
    checksum = hashlib.sha256(content).hexdigest()
    if checksum != (source.checksum or "").lower().removeprefix("sha256:"):
        raise NodeError(f"The copied binary has the checksum {checksum}, and not {source.checksum}", "Copy it again.")
    machine.write(path, content, mode=0o755)
    version = version_of(machine, path)
    if not version or version != (source.version or version):
        machine.remove(path)
        found = f"is {version}, and the cluster runs {source.version}" if version else "does not run on this host"
        raise NodeError(f"The binary {found}", "Give the cluster's version, for this host's architecture.")


def _run_script(machine: Machine, distribution: Distribution, role: str, source: BinarySource) -> None:
    url = source.script_url or distribution.install_script
    try:
        with urllib.request.build_opener().open(url, timeout=30) as reply:
            script = reply.read(_SCRIPT_LIMIT + 1)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise NodeError(
            f"The install script cannot be fetched: {error}", "Check its URL, or install from a server."
        ) from None
    if len(script) > _SCRIPT_LIMIT or not script.startswith(b"#!"):
        raise NodeError("The install script's URL gives no script", "Check it.")
    settings = {"TYPE": role} if distribution == RKE2 else {"EXEC": role, "SKIP_START": "true", "SKIP_ENABLE": "true"}
    variables = [
        f"INSTALL_{distribution.env_prefix}{k}={v}" for k, v in {"VERSION": source.version, **settings}.items()
    ]
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(script)
        done = machine.run(["env", *variables, "sh", file.name], _SCRIPT_TIMEOUT)
    if done.status:
        last_lines = printable(" | ".join((done.stdout + done.stderr).splitlines()[-3:]))
        raise NodeError(
            f"The install script ended with status {done.status}: {last_lines}", "Fix that, then run again."
        )


def service_name(distribution: Distribution, role: str) -> str:
    return distribution.name if distribution != RKE2 and role == "server" else f"{distribution.name}-{role}"


def service_file(machine: Machine, distribution: Distribution, role: str, binary: str) -> tuple[str, bytes, int]:
    """Its path, content and mode."""
    name = service_name(distribution, role)
    values = {"program": distribution.name, "role": role, "binary": binary, "name": name}
    if machine.exists("/run/openrc/softlevel") and not machine.exists("/run/systemd/system"):
        return f"/etc/init.d/{name}", _INIT_SCRIPT.format(**values).encode(), 0o755
    return f"/etc/systemd/system/{name}.service", _UNIT.format(**values).encode(), 0o644


def fetch_binary(context: StepContext, step: FetchBinary) -> Outcome:
    """The transfer folder is the connecting user's, who may not be able to read the binary where it is."""
    copy = context.transferred_file
    shutil.copyfile(context.machine.locate(step.path), copy)
    os.chown(copy, os.stat(os.path.dirname(copy)).st_uid, -1)
    return Outcome(False, f"sent {step.path}", answer=sha256_of(copy))
