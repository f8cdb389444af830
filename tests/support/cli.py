"""Run the kubectl plugin inside the test's own process."""

import io
import types

from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli.console import Console
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._cli.main import run


def cli(*arguments, stdin=b"", env=None):
    out, err = io.StringIO(), io.StringIO()
    status = run(list(map(str, arguments)), Console(io.TextIOWrapper(io.BytesIO(stdin)), out, err, env or {}))
    return types.SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())
