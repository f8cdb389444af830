"""The other ansible-core releases that `make test` installs beside the main one."""

import pytest

from .frontends import BIN


def ansible_bin(release):
    """`oldest` or `newest`."""
    folder = BIN.parent / release / "bin"
    if not (folder / "ansible-playbook").exists():
        pytest.skip(f"the {release} ansible-core is not installed: it needs a Python that this machine lacks")
    return folder
