"""How long each mode takes on three real servers and two agents, with encryption, and how long the API is down."""

import itertools
import time

from support.background_loop import repeating
from support.encrypted_secrets import ENCRYPTED
from support.frontends import ANSIBLE_DEFAULTS, playbook
from support.revoking import some_api_answers

from .measure import timed

ON_REAL_BINARY = True
READ_EVERY = 0.5


def run(lab):
    cluster = lab.cluster([ENCRYPTED] * 3, ["env", "bootstrap", "env"], agent_token="of-workers")
    cluster.agents.pop().stop()
    for mode, nodes in (("clients", ["a3"]), ("everything", [])):
        given = {"k3stoken_revoke": mode, "k3stoken_revoke_nodes": nodes, "k3stoken_confirm": True}
        given.update(k3stoken_settle=3, k3stoken_timeout=180)
        reads = []

        def revoke(given=given):
            playbook("revoke", cluster.inventory, env=ANSIBLE_DEFAULTS, **given).succeeded()

        with repeating(lambda reads=reads: reads.append((some_api_answers(cluster), time.monotonic())), READ_EVERY):
            seconds = timed(revoke)
        failed = sum(not answered for answered, _ in reads)
        yield f"{mode}: {seconds:.0f} s; {failed} of {len(reads)} reads failed; API down for {down(reads):.0f} s"


def down(reads):
    """From the last answer before each failure to the first after it."""
    answers = [(place, moment) for place, (answered, moment) in enumerate(reads) if answered]
    return sum(end - start for (first, start), (last, end) in itertools.pairwise(answers) if last > first + 1)
