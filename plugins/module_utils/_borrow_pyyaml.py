"""Use the controller's PyYAML on a node that has none, for one task."""

from __future__ import annotations

import base64
import contextlib
import importlib.util
import sys
import tempfile
import typing as t


@contextlib.contextmanager
def borrowed_yaml(encoded_zip: str | None) -> t.Iterator[None]:
    if not encoded_zip or importlib.util.find_spec("yaml"):
        yield
        return
    with tempfile.NamedTemporaryFile(suffix=".zip") as archive:
        archive.write(base64.b64decode(encoded_zip))
        archive.flush()
        sys.path.append(archive.name)
        yield
