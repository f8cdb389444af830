"""Run a playbook on system hosts, with the time that their k3s needs."""

from lab.real import REAL_BINARY

from .frontends import Run

TIMEOUTS = {"k3stoken_timeout": 300, "k3stoken_settle": 3} if REAL_BINARY else {}
SHORT_TIMEOUT = 100 if REAL_BINARY else 20  # Enough for a start, in a run that is meant to time out.


def start(name, inventory, *arguments, **variables):
    return Run(f"k3stoken.fleet.{name}", inventory, *arguments, variables={**TIMEOUTS, **variables})


def run(name, inventory, *arguments, **variables):
    return start(name, inventory, *arguments, **variables).wait(1800 if REAL_BINARY else 900)
