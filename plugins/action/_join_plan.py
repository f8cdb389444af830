"""Gather what the join role has registered, for the planner."""

from __future__ import annotations

import functools
import os
import typing as t

from ansible import constants
from ansible.module_utils.parsing.convert_bool import boolean

from ..module_utils._errors import RefusedError
from ..module_utils._node.machine import Machine
from ..module_utils._plans.join.orders import Applicant, Options, make_plan
from ..module_utils._steps.join.look import HostFacts, sha256_of
from ..plugin_utils._action import ControllerAction
from ..plugin_utils._inventory import registered


class ActionModule(ControllerAction):
    def think(self, args: dict[str, t.Any], task_vars: dict[str, t.Any]) -> dict[str, t.Any]:
        if "answers" not in args:
            return {"names": sorted({facts["node_name"] for facts in _looks(task_vars).values()})}
        answer = next((each for each in args["answers"] if "cluster" in each), None)
        if answer is None:
            reasons = "".join(f"\n{each['item']}: {each.get('msg', 'not running')}" for each in args["answers"])
            raise RefusedError(f"No server can take in nodes:{reasons}", "Put a running one in the server group.")
        if "install" not in args:
            return {"seed": answer["item"], "cluster": answer["cluster"], "folder": constants.DEFAULT_LOCAL_TMP}
        looks = _looks(task_vars)
        wishes, matches = registered(task_vars, "__k3stoken_wish"), registered(task_vars, "__k3stoken_match")
        applicants = {
            host: Applicant(facts=facts, password_matches=bool((matches[host] or {}).get("matches")), **wishes[host])
            for host, facts in looks.items()
        }
        outside = {each["item"]: each["host"] for each in args["outside"] if "host" in each}
        servers = {host: facts for host, facts in {**outside, **looks}.items() if facts["role"] == "server"}
        if args["install"] == "file":
            applicants = {host: _with_checksum(applicant) for host, applicant in applicants.items()}
        options = Options(args["install"], args["agent_credential"], boolean(args["replace"]))
        return {"plan": make_plan(applicants, answer["cluster"], servers, options)}


def _looks(task_vars: dict[str, t.Any]) -> dict[str, HostFacts]:
    results = registered(task_vars, "__k3stoken_look")
    return {host: look["host"] for host, look in results.items() if look and "host" in look}


def _with_checksum(applicant: Applicant) -> Applicant:
    path = os.path.abspath(os.path.expanduser(applicant.binary or ""))
    return applicant._replace(
        binary=path, checksum=(applicant.checksum or _checksum(path)) if os.path.isfile(path) else None
    )


@functools.cache
def _checksum(path: str) -> str:
    return sha256_of(Machine(), path)
