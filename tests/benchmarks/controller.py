"""The controller's own time and memory, in fleets too large to run here. A stub answers for every module."""

import statistics

from support.frontends import ANSIBLE_DEFAULTS, BIN, environment
from support.stubbed_collection import stubbed_collection, stubbed_inventory

from .measure import compared, cost_of

ROUNDS = 3
BARE = """
- hosts: all
  gather_facts: false
  tasks:
    - {k3stoken.fleet.k3s_node_info: {}, register: survey}
    - k3stoken.fleet.k3s_token_rotate: {step: {steps: [{step: agent}]}}
"""


def run(lab):
    (lab.directory / "bare.yml").write_text(BARE)
    env = environment(**ANSIBLE_DEFAULTS, **stubbed_collection(lab.directory))

    def cost(play, agents):
        inventory = stubbed_inventory(lab.directory, agents)
        return cost_of([BIN / "ansible-playbook", "-i", inventory, play], env)

    plays = ("k3stoken.fleet.rotate", lab.directory / "bare.yml")
    rounds = [{(play, size): cost(play, size) for size in (0, 100, 1000) for play in plays} for _ in range(ROUNDS)]
    large, bare = ([each[play, 1000] for each in rounds] for play in plays)
    turns = [(theirs.seconds, own.seconds) for theirs, own in zip(bare, large, strict=True)]
    yield from compared("controller, 1000 agents", "bare play", turns)
    for play, name in zip(plays, ("ours", "bare"), strict=True):
        seconds = {size: statistics.median(each[play, size].seconds for each in rounds) for size in (0, 100, 1000)}
        few, many = ((seconds[size] - seconds[0]) / size * 1000 for size in (100, 1000))
        yield f"{name}, for each agent: {many:.0f} ms with 1000, {few:.0f} ms with 100; {many / few:.2f}x"
    yield f"largest process with 1000: {max(each.megabytes for each in large):.0f} MB; bare {bare[0].megabytes:.0f} MB"
