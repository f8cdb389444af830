"""A node compiles the core from Ansible's zip at every task, and that takes longer than most steps do."""

from __future__ import annotations

import gc
import os
import sys
import zipimport


class _Importer(zipimport.zipimporter):
    def get_filename(self, fullname: str) -> str:
        """Python's own compiles the file to find its name, and then once more to run it."""
        stem = os.path.join(self.archive, self.prefix, fullname.rpartition(".")[2])
        return os.path.join(stem, "__init__.py") if self.is_package(fullname) else f"{stem}.py"


def speed_up_imports() -> None:
    """For those that follow. It does nothing outside a zip, as on the controller."""
    if isinstance(__spec__.loader, zipimport.zipimporter):
        sys.path_hooks.insert(0, _Importer)
        gc.set_threshold(100_000)  # Imports leave no garbage to look for.
