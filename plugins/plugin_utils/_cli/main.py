"""`kubectl k3stoken`: pick the command, run it, and turn errors into exit codes."""

from __future__ import annotations

import os
import sys
import typing as t

from ...module_utils._errors import K3sTokenError
from .commands import COMMANDS, parser_for
from .console import COLLECTION_ROOT, Console, Signalled, UsageError
from .flag_parsing import read_line
from .shared_flags import explain_bearer_token
from .variable_flags import plugin_wording

_INTERRUPTED, _PIPE_CLOSED = 130, 141


def main() -> int:
    try:
        status = run(sys.argv[1:], Console(sys.stdin, sys.stdout, sys.stderr, os.environ))
        sys.stdout.flush()
    except Signalled as signalled:
        sys.stderr.write("error: The run was cut short. Run the same command again: it goes on from there.\n")
        return 128 + signalled.number
    except KeyboardInterrupt:
        return _INTERRUPTED
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more as it ends.
        if isinstance(error, BrokenPipeError):
            return _PIPE_CLOSED
        sys.stderr.write(f"error: {error}. Fix that, then run again.\n")
        return 1
    return status


def complete_main() -> int:
    sys.argv.insert(1, "__complete")
    return main()


def run(arguments: t.Sequence[str], console: Console) -> int:
    command = ""
    try:
        if arguments and arguments[0] == "__complete":
            from .completion import complete

            complete(arguments[1:], console)
            return 0
        line = read_line(arguments)
        if line is None:
            console.err.write(_overview())
            raise UsageError("That is not a command" if arguments else "No command was given", "Pick one from above.")
        if line.command == "help":
            console.out.write(_help(line.positionals))
            return 0
        if line.command == "version":
            console.data(_version())
            return 0
        command, options = line.command, line.options()
        explain_bearer_token(options, console)
        return int(options.run(options, console) or 0)
    except K3sTokenError as error:
        from ...module_utils._advised_commands import has_advice

        message = plugin_wording(command).apply(str(error)) if has_advice(str(error)) else error
        console.say(*f"error: {message}".splitlines())
        return 2 if isinstance(error, UsageError) else 1
    except ModuleNotFoundError as error:  # krew and Galaxy install no libraries.
        package = {"yaml": "pyyaml"}.get(str(error.name), error.name)
        console.say(
            f"error: This needs a Python package that is missing. Run: {sys.executable} -m pip install {package}"
        )
        return 1


def _help(topic: t.Sequence[str]) -> str:
    if not topic or topic[0] not in COMMANDS:
        return _overview()
    parser = parser_for(topic[0])
    return parser.subcommands().get(topic[-1], parser).format_help()


def _overview() -> str:
    rows = "".join(f"  {name:<14}{summary}\n" for name, (__, summary) in COMMANDS.items())
    return (
        f"Look after the join tokens of k3s and RKE2 clusters.\n\nusage: kubectl k3stoken COMMAND [options]\n\n{rows}\n"
        "examples:\n  kubectl k3stoken create --ttl 2h --print-join-command\n"
        "  kubectl k3stoken rotate -i inventory.yml --check\n  kubectl k3stoken COMMAND --help\n\n"
        "Exit status: 0 for yes, 1 for no or failed, 2 for bad usage.\n"
    )


def _version() -> str:
    source = os.path.join(COLLECTION_ROOT, "galaxy.yml")
    if os.path.exists(source):
        with open(source, encoding="utf-8") as file:
            return next(line.split()[1] for line in file if line.startswith("version:"))
    import json

    with open(os.path.join(COLLECTION_ROOT, "MANIFEST.json"), encoding="utf-8") as file:  # A Galaxy install.
        return str(json.load(file)["collection_info"]["version"])
