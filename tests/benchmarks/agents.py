"""What each further agent costs a rotation."""

import functools
import re
import statistics

from support.cluster_checks import server_token
from support.frontends import playbook

from .measure import timed

COUNTS, ROUNDS = (0, 10, 100), 3


def module_runs(output, host):
    return len(re.findall(rf"<{host.name}> EXEC .*{host.root}/bin/python", output))


def run(lab):
    # All agents run throughout, and only the inventory differs: idle ones load the machine too.
    cluster = lab.cluster(["config"], datastore="sqlite")
    for _ in range(max(COUNTS)):
        cluster.add_agent("env")

    def rotate(count, *arguments, **variables):
        inventory = lab.inventory(cluster.servers + cluster.agents[:count])
        return playbook("rotate", inventory, *arguments, **variables).succeeded()

    def change_every_host(count):
        assert sum(map(bool, rotate(count).changed.values())) == count + 1

    changing, idle = rotate(1, "-vvv"), rotate(1, "-vvv", k3stoken_new_token=server_token(cluster["s1"]))
    runs = [module_runs(each.output, cluster["a1"]) for each in (changing, idle)]
    yield f"module runs on an agent: {runs[0]}; with nothing to do: {runs[1]}"
    turns = [[timed(functools.partial(change_every_host, count)) for count in COUNTS] for _ in range(ROUNDS)]
    yield "each turn: " + ", ".join(" / ".join(f"{seconds:.1f}" for seconds in turn) + " s" for turn in turns)
    alone, *medians = map(statistics.median, zip(*turns, strict=True))
    for count, seconds in zip(COUNTS[1:], medians, strict=True):
        yield f"{count} agents: {seconds:.1f} s, {alone:.1f} s with none: {(seconds - alone) / count:.2f} s for each"
