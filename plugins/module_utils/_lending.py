"""Use the controller's PyYAML on a node that has none, for one task."""

from __future__ import annotations

import base64
import importlib.util
import os
import sys
import typing as t


def borrow_yaml(encoded_zip: str | None, private_folder: t.Callable[[], str]) -> None:
    if encoded_zip and importlib.util.find_spec("yaml") is None:
        path = os.path.join(private_folder(), "yaml.zip")
        with open(path, "wb") as archive:
            archive.write(base64.b64decode(encoded_zip))
        sys.path.append(path)
