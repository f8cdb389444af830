"""What each further agent costs a rotation."""

import re

from support.checks import server_token
from support.frontends import playbook

from .rotation import timed


def module_runs(output, host):
    return len(re.findall(rf"<{host.name}> EXEC .*{host.root}/bin/python", output))


def run(lab):
    cluster = lab.cluster(["config"], datastore="sqlite")
    alone = timed(lambda: playbook("rotate", cluster.inventory).succeeded())
    for count in (10, 100):
        while len(cluster.agents) < count:
            cluster.add_agent("env", token=server_token(cluster["s1"]))
        seconds = timed(lambda: playbook("rotate", cluster.inventory).succeeded())
        yield f"{count} agents: {seconds:.0f} s, {alone:.0f} s with none: {(seconds - alone) / count:.2f} s for each"
        if count == 10:
            changing = playbook("rotate", cluster.inventory, "-vvv").succeeded().output
            idle = (
                playbook("rotate", cluster.inventory, "-vvv", k3stoken_new_token=server_token(cluster["s1"]))
                .succeeded()
                .output
            )
            runs = [module_runs(output, cluster["a1"]) for output in (changing, idle)]
            yield f"module runs on an agent: {runs[0]}; with nothing to do: {runs[1]}"
