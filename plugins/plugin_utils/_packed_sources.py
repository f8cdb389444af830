"""The sources that the controller sends to nodes. Ansible imports this before it forks, so they are packed once."""

from __future__ import annotations

import base64
import hashlib
import json
import pathlib
import zlib

import yaml

_CORE = pathlib.Path(__file__).parents[1] / "module_utils"
_YAML = pathlib.Path(yaml.__file__).parent


def _by_module_name(package: str, folder: pathlib.Path) -> dict[str, str]:
    sources: dict[str, str] = {}
    for path in sorted(folder.rglob("*.py")):
        parts = [package, *path.relative_to(folder).with_suffix("").parts]
        for depth in range(1, len(parts)):  # The core's folders have no __init__.py.
            sources.setdefault(".".join(parts[:depth]), "")
        sources[".".join(parts).removesuffix(".__init__")] = path.read_text(encoding="utf-8")
    return sources


_SOURCES = json.dumps({**_by_module_name("_k3stoken", _CORE), **_by_module_name("yaml", _YAML)}).encode()

CORE_DIGEST = hashlib.sha256(_SOURCES).hexdigest()
CORE_SOURCES = base64.b64encode(zlib.compress(_SOURCES, 1)).decode()
