"""One host's join with a token of the user's, and no plan."""

from __future__ import annotations

import typing as t

from .._distribution import DISTRIBUTIONS, distribution_at
from .._facts.join_facts import JOIN_TOKEN_PREFIX
from .._handlers.join.join_node import NodeJoin
from .._handlers.join.preflight_checks import check_token_form
from .._handlers.step_outcome import Outcome
from .._plans.join.check_request import join_url, node_config
from .._steps.join_steps import BinarySource, JoinNode
from .._tokens.token_formats import parse_token


def join_one_node(joining: NodeJoin, options: t.Mapping[str, t.Any], *, check: bool = False) -> Outcome:
    """The options are those of the module k3s_join."""
    config, secrets = node_config(options)
    token = parse_token(options["token"].strip())
    check_token_form(token, options["role"], allow_unverified_ca=options["allow_unverified_ca"])
    distribution = DISTRIBUTIONS.get(options["distribution"]) or distribution_at(options["server_url"])
    step = JoinNode(
        role=options["role"],
        distribution=distribution.name,
        url=join_url(options["server_url"], distribution),
        ca_hash=token.ca_hash,
        token=JOIN_TOKEN_PREFIX + token.id if token.id else token.fingerprint,
        config=config,
        source=BinarySource(options["version"], options["binary"], options["checksum"], options["install_script_url"]),
        wait_ready=options["wait_ready"],
    )
    return joining.join(step, {**secrets, step.token: token.secret}, check=check)
