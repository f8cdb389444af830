"""The Jinja2 templates: join snippets and the audit's page."""

from __future__ import annotations

import json
import os
import shlex

import jinja2


def render(name: str, **values: object) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(os.path.join(os.path.dirname(__file__), "templates")),
        autoescape=name.endswith(".html"),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    templates.filters.update(shell=shlex.quote, yaml=json.dumps)
    return templates.get_template(f"{name}.j2").render(values)
