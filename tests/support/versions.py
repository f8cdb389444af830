"""The other ansible-core releases that `make test` installs, and other Pythons for nodes."""

import subprocess

import pytest

from .frontends import BIN, REPO


def ansible_bin(release):
    """`oldest`, `newest`, or None for the one that runs the tests."""
    if release is None:
        return BIN
    folder = BIN.parent / release / "bin"
    if not (folder / "ansible-playbook").exists():
        pytest.skip(f"the {release} ansible-core is not installed: it needs a Python that this machine lacks")
    return folder


def bare_python(host, version):
    """With no site-packages, so with neither PyYAML nor cryptography."""
    found = subprocess.run([REPO / "tests/find-python", version], capture_output=True, text=True, check=False)
    if found.returncode:
        pytest.skip(f"this machine has no Python {version}")
    host.write("/bin/python", f'#!/bin/sh\nPATH={host.root}/bin:$PATH exec {found.stdout.strip()} -SE "$@"\n', 0o755)
