"""From a user's options to a plan. This is where secrets become fingerprints."""

from __future__ import annotations

import contextlib
import getpass
import hashlib
import os
import re
import secrets
import socket
import typing as t

from .._clock import Clock
from .._errors import InputError
from .._facts.fleet import Fleet
from .._facts.survey import Holder
from .._plans.plan import Plan, empty_plan, work_of
from .._plans.tokens.converge import make_plan
from .._plans.tokens.request import Request
from .._steps.outcome import Patience
from .._tokens.durations import parse_duration
from .._tokens.formats import fingerprint, generate_password, new_password


class Options(t.NamedTuple):
    goal: str = "server"
    new_token: object = None
    remove_agent_token: bool = False
    max_age: str | None = None
    agent_batch: str = "25%"
    restart_agents: bool = True
    hand_over: bool = True
    whole_fleet: bool = True
    allow_managed: bool = False
    export: bool = False
    inventory_variables: tuple[str, ...] = ()
    take_over: str | None = None
    patience: Patience = Patience()


def prepare(fleet: Fleet, options: Options, clock: Clock, pid: int) -> tuple[Plan, dict[str, str]]:
    """The plan, and by fingerprint the passwords that it needs and no server has. `pid` lives as long as the run."""
    holder = Holder(run=f"r{secrets.token_hex(4)}", name=_user_at_host(), machine=_process_space(), pid=pid)
    spare = generate_password()
    passwords = {fingerprint(spare): spare}
    try:
        if options.remove_agent_token and (options.goal != "agent" or options.new_token is not None):
            raise InputError(
                "Removing the agent token goes with rotating `agent`, and with no new token", "Correct that."
            )
        wanted = _wanted(fleet, options.new_token, passwords)
        request = Request(
            goal=options.goal,
            holder=holder,
            now=clock.now(),
            spare=fingerprint(spare),
            wanted=wanted,
            remove_agent_token=options.remove_agent_token,
            max_age=_max_age(options.max_age),
            agent_batch=options.agent_batch,
            restart_agents=options.restart_agents,
            hand_over=options.hand_over,
            whole_fleet=options.whole_fleet,
            allow_managed=options.allow_managed,
            export=options.export,
            inventory_variables=options.inventory_variables,
            dead_runs=_dead_runs(fleet, holder, options.take_over),
            timeout=options.patience.timeout,
        )
    except InputError as error:
        return {**empty_plan(holder["run"]), "refusals": [str(error)]}, {}
    plan = make_plan(fleet, request)
    needed = {token for wave in work_of(plan) for token in wave["needs"]} | set(plan["exported"].values())
    return plan, {token: password for token, password in passwords.items() if token in needed}


def _wanted(fleet: Fleet, new_token: object, passwords: dict[str, str]) -> str | None:
    if new_token is None:
        return None
    if not isinstance(new_token, str):
        raise InputError("The new token is not text: YAML read it as another type", "Put it in quotes.")
    if re.fullmatch(r"[0-9a-f]{12}", new_token) and fingerprint(new_token) not in fleet.known:
        if new_token not in fleet.known:
            # Taking a mistyped fingerprint for a password would set one that has been shown in public.
            raise InputError(
                "The new token looks like a fingerprint, and no server holds a token that has it",
                "Check it against the keyring. To use it as a password, give it as K10<CA hash>::server:<password>.",
            )
        return new_token
    password = new_password(new_token, fleet.ca_hash)
    passwords[fingerprint(password)] = password
    return fingerprint(password)


def _max_age(text: str | None) -> float | None:
    if text is None:
        return None
    try:
        seconds = parse_duration(text)
    except InputError as error:
        raise InputError(f"The maximum age is not valid: {error.cause}", error.next_step) from None
    if seconds < 0:
        raise InputError("The maximum age is negative", "Give a duration such as 90d.")
    return seconds


def _dead_runs(fleet: Fleet, own: Holder, take_over: str | None) -> frozenset[str]:
    holders = [lock["holder"] for server in fleet.servers if (lock := server.control["lock"])]
    return frozenset(
        holder["run"]
        for holder in holders
        if holder["run"] == take_over or (holder["machine"] == own["machine"] and not _is_alive(holder["pid"]))
    )


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except (ProcessLookupError, OverflowError):
        return False
    except PermissionError:
        pass
    return True


def _user_at_host() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = str(os.getuid())
    return f"{user}@{socket.gethostname()}"


def _process_space() -> str:
    """Equal for two runs only if a process id means the same to both: containers share host names and kernels."""
    marks = [socket.gethostname()]
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id", encoding="ascii") as boot:
        marks += [boot.read(), os.readlink("/proc/self/ns/pid")]
    return hashlib.sha256("\n".join(marks).encode()).hexdigest()[:16]
