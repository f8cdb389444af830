"""Plan a rotation or a sync from the hosts' surveys. The result holds secrets: run it under no_log."""

from __future__ import annotations

import typing as t

from ansible.module_utils.parsing.convert_bool import boolean

from ..module_utils._clock import Clock
from ..module_utils._facts.fleet import Fleet
from ..module_utils._node.installers import BY_VARIABLE
from ..module_utils._plans.rounds import rounds_of
from ..module_utils._plans.tokens.report import IF_LOST
from ..module_utils._runs.prepare import Options, prepare
from ..module_utils._steps.outcome import Patience
from ..plugin_utils._action import ControllerAction, playbook_pid
from ..plugin_utils._inventory import registered


class ActionModule(ControllerAction):
    def think(self, args: dict[str, t.Any], task_vars: dict[str, t.Any]) -> dict[str, t.Any]:
        options = Options(
            goal=args["goal"],
            # A variable that is defined and null is a mistake, and not a wish for a generated token.
            new_token="" if args.get("new_token", "") is None else args.get("new_token"),
            remove_agent_token=boolean(args["remove_agent_token"]),
            max_age=None if args.get("max_age") is None else str(args["max_age"]),
            agent_batch=str(args["agent_batch"]),
            restart_agents=boolean(args["restart_agents"]),
            hand_over=boolean(args["hand_over"]),
            allow_managed=boolean(args["allow_managed"]),
            export=boolean(args["export"]),
            inventory_variables=tuple(name for name in BY_VARIABLE if name in task_vars),
            take_over=None if args.get("take_over") is None else str(args["take_over"]),
            patience=Patience(timeout=float(args["timeout"])),
        )
        fleet = Fleet.of(registered(task_vars, args["surveys"]))
        plan, passwords = prepare(fleet, options, Clock(), playbook_pid())
        rounds = rounds_of(plan)
        return {
            # Every host reads this result, so it holds each stage once: as rounds, not as waves.
            "plan": {key: value for key, value in plan.items() if key not in rounds},
            "rounds": rounds,
            "passwords": passwords,
            "if_lost": IF_LOST,
        }
