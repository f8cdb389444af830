"""What to run or write on a new agent, with a token in it."""

from __future__ import annotations

import json
import os
import shlex

import jinja2

from ...module_utils._cluster.identity import Identity


def join_snippet(kind: str, identity: Identity, url: str, token: str) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(os.path.join(os.path.dirname(__file__), "templates")),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    templates.filters.update(shell=shlex.quote, yaml=json.dumps)
    values = {"distribution": identity.distribution, "version": identity.version, "url": url, "token": token}
    return templates.get_template(f"{kind}.j2").render(values)
