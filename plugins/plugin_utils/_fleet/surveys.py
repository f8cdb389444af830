"""What the hosts' survey tasks registered, and the hosts that had none."""

from __future__ import annotations

import dataclasses
import json
import typing as t

from ...module_utils._errors import InputError
from ...module_utils._facts.fleet import Fleet
from ...module_utils._printable_text import listing
from .._play_checks import cut_into
from .._play_hosts import matching
from .._registered_results import check_address

_REGISTERED = "__k3stoken_survey"
_NAMES = ("ansible_host", "k3stoken_node_name")


@dataclasses.dataclass
class Surveys:
    results: dict[str, dict[str, t.Any] | None]  # None for a host that was not reached.
    task_vars: t.Mapping[str, t.Any]
    pattern: object  # The play's.

    @classmethod
    def of_play(cls, task_vars: t.Mapping[str, t.Any], pattern: object) -> Surveys:
        """A host that a `when` or `serial` left out has no result, or an earlier run's."""
        stamp = task_vars.get(_REGISTERED, {}).get("stamp")
        if not stamp:
            raise cut_into()
        present, batch = set(task_vars["ansible_play_hosts"]), set(task_vars["ansible_play_batch"])
        results: dict[str, dict[str, t.Any] | None] = {}
        for host in task_vars["ansible_play_hosts_all"]:
            result = task_vars["hostvars"][host].get(_REGISTERED, {}) if host in batch else {}
            if host not in present or result.get("unreachable"):
                results[host] = None
            elif result.get("stamp") == stamp:
                results[host] = {**result, "answer": json.loads(result["answer"])} if "answer" in result else result
        return cls(results, task_vars, pattern)

    @property
    def reached(self) -> dict[str, dict[str, t.Any]]:
        return {host: result for host, result in self.results.items() if result}

    def fleet(self) -> Fleet:
        fleet = Fleet.of(
            {host: result and {**result, **result.get("answer", {})} for host, result in self.results.items()}
        )
        for server in fleet.servers:
            check_address(self.task_vars, server.host, server.facts["ca_hash"])
        return fleet

    def left_out(self) -> dict[str, list[str]]:
        """The hosts that the user left out or that were not reached, each with the names that its Node may have."""
        task_vars, reached = self.task_vars, self.reached
        is_limited = task_vars.get("ansible_limit")
        hosts = matching(task_vars["groups"], self.pattern) if is_limited else task_vars["ansible_play_hosts_all"]
        variables = {host: task_vars["hostvars"][host] for host in hosts if host not in reached}
        return {host: [host, *(str(own[name]) for name in _NAMES if name in own)] for host, own in variables.items()}

    def own(self, name: str) -> dict[str, t.Any]:
        """By host, the values of a variable that each may set for itself."""
        return {host: result["own"][name] for host, result in self.reached.items() if name in result.get("own", {})}

    def sources(self) -> dict[str, str]:
        """For each variable of the whole fleet that any host sets, one such host."""
        setters: dict[str, dict[str, list[str]]] = {}
        for host, result in self.reached.items():
            for name, digest in result.get("shared", {}).items():
                setters.setdefault(name, {}).setdefault(digest, []).append(host)
        for name, by_value in setters.items():
            if len(by_value) > 1:
                raise disagreement(name, by_value.values())
        return {name: next(iter(by_value.values()))[0] for name, by_value in setters.items()}


def disagreement(name: str, camps: t.Iterable[list[str]]) -> InputError:
    return InputError(
        f"k3stoken_{name} holds for the whole run, and these hosts give it different values: "
        + " | ".join(map(listing, camps)),
        "Set it once, for all of them.",
    )
