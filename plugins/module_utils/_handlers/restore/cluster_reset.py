"""Put the unpacked snapshot in place of a stopped server's datastore."""

from __future__ import annotations

import os
import re
import shutil
import subprocess

from ..._advised_commands import option
from ..._errors import NodeError
from ..._facts.k3s_settings import is_secret
from ..._facts.restore_state import RESTORE_FORMAT
from ..._node.find_k3s_service import Node
from ..._node.k3s_settings import long_name, subcommand
from ..._node.node_identity import pin_name
from ..._node.syntax.text_with_origin import plain
from ..._server.checkpoint_files import checkpoint_file, save_restore_stage
from ..._server.fatal_log_lines import find_fatal
from ..._server.k3s_server import Server
from ..._server.stop_server import RESET_LOG, stop_server
from ..._snapshots.snapshot_contents import is_sqlite
from ..._steps.restore_steps import ResetFromSnapshot
from ..._tokens.token_formats import k10
from ..step_context import StepContext
from ..step_outcome import Outcome
from .snapshot_sources import UNPACKED, remove_unpacked
from .stop_and_keep_data import drop_credentials, move_data_aside

_DONE = "cluster membership has been reset"
_LOG_TAIL = 256 * 1024


def reset_from_snapshot(context: StepContext, step: ResetFromSnapshot) -> Outcome:
    server, timeouts = context.server, context.timeouts
    state, machine = checkpoint_file(server, RESTORE_FORMAT).read_existing(), server.node.machine
    if state["stage"] != "halted":
        return Outcome(False, "it has the snapshot's data already")
    if not state["journal"]["digest"]:
        save_restore_stage(server, state, "reset")
        return Outcome(False, "its datastore is external")
    if not machine.exists(server.path(UNPACKED)):
        raise NodeError(f"{server.path(UNPACKED)} is gone", f"Run again, with {option('restore_again')}.")
    move_data_aside(server, state["journal"], timeouts)  # What a reset that was cut short has left.
    pinned = pin_name(server.node)
    if not is_sqlite(machine.locate(server.path(UNPACKED))):
        password = server.password(str(state["journal"]["snapshot_token"]))
        machine.write(server.path("token"), f"{k10(state['journal']['ca_hash'], password)}\n".encode())
        _run(server, timeouts.timeout)
    else:
        shutil.copyfile(machine.locate(server.path(UNPACKED)), machine.locate(server.path("db/state.db")))
        os.chmod(machine.locate(server.path("db/state.db")), 0o600)
    drop_credentials(server)  # A reset writes the configured agent token into passwd, and does not save that.
    os.sync()
    save_restore_stage(server, state, "reset")
    remove_unpacked(server)
    return Outcome(True, "; ".join([*pinned, "has the snapshot's data"]))


def reset_command(node: Node, snapshot: str, token_file: str) -> list[str]:
    """The service's own, less its secrets. A flag counts for more than a file or a variable, even an empty one."""
    words = list(map(plain, node.launch.command))
    start = (subcommand(node.launch.command) or 0) + 1
    overrides = {"server": "", "log": "", "token-file": token_file, "etcd-s3": "false"}
    command, rest = [node.machine.program(words[0]), *words[1:start]], words[start:]
    while rest:
        word = rest.pop(0)
        flag = re.fullmatch(r"--?([^=]+)(=.*)?", word, re.S)
        name = long_name(flag[1]) if flag else ""
        if flag and (name in overrides or _holds_secret(name)):
            rest = rest if flag[2] or name == "etcd-s3" else rest[1:]
        else:
            command.append(word)
    for name, value in overrides.items():
        in_files = (given.spelling for given in node.configuration.every(name) if given.origin == "config")
        command.append(f"--{next(in_files, name)}={value}")  # k3s dies of two spellings.
    return [*command, "--cluster-reset", f"--cluster-reset-restore-path={snapshot}"]


def _holds_secret(name: str) -> bool:
    return is_secret(name, "") and not name.endswith("-arg")


def _run(server: Server, timeout: float) -> None:
    node = server.node
    command = reset_command(node, server.path(UNPACKED), server.path("token"))
    environment = {**os.environ, **{name: plain(value) for name, value in node.launch.environment.items()}}
    if vpn := node.setting("vpn-auth"):  # It decides the node's address.
        environment[f"{node.distribution.env_prefix}VPN_AUTH"] = vpn
    node.machine.write(server.path(RESET_LOG), b"")
    with open(node.machine.locate(server.path(RESET_LOG)), "r+b") as log:
        try:
            # AnsibleModule's runner would show the environment, and wait on pipes that RKE2's containers inherit.
            subprocess.run(  # pylint: disable=ansible-bad-function
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
                cwd=node.machine.locate(node.launch.directory),
                start_new_session=True,  # So that the end of the SSH session does not cut it short.
                timeout=timeout,
                check=False,
            )
        except subprocess.TimeoutExpired:
            ending = f"did not end in {timeout:g} s"
        else:
            ending = "failed"
        log.seek(max(0, log.seek(0, os.SEEK_END) - _LOG_TAIL))
        lines = log.read().decode(errors="replace").splitlines()
    stop_server(server, timeout)  # RKE2's reset leaves its etcd running.
    # It ends with an error either way, so only its log shows the result.
    if not any(_DONE in line for line in lines):
        fatal = find_fatal(lines, server.known())
        raise NodeError(
            f"The reset {ending}" + (f". It said: {fatal.text}" if fatal else ""),
            "Fix that, or raise k3stoken_timeout for a large snapshot, and run again. The servers stay stopped.",
        )
