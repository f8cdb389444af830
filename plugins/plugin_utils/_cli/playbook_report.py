"""Run a read-only playbook for the data that it leaves in a file."""

from __future__ import annotations

import json
import os
import tempfile
import typing as t
from argparse import Namespace

from ...module_utils._errors import K3sTokenError
from .console import Console
from .run_playbook import run_playbook


def playbook_report(
    playbook: str, file_variable: str, variables: t.Mapping[str, object], options: Namespace, console: Console
) -> t.Any:
    with tempfile.TemporaryDirectory(prefix="k3stoken-") as folder:
        path = f"{folder}/report.json"
        run_playbook(playbook, options, console, {**variables, file_variable: path}, quiet=True)
        if not os.path.exists(path):
            raise K3sTokenError("The playbook gave no report", "The lines above say why.")
        with open(path, encoding="utf-8") as file:
            return json.load(file)
