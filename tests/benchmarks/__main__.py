"""`make bench`, or `make bench ARGS="listing start"` for some."""

import importlib
import sys
import tempfile
from pathlib import Path

from lab.cluster import Lab

NAMES = sorted(path.stem for path in Path(__file__).parent.glob("*.py") if path.stem not in ("__main__", "measure"))

for name in sys.argv[1:] or NAMES:
    with tempfile.TemporaryDirectory(prefix="k3stoken-bench-") as folder, Lab(folder) as lab:
        for line in importlib.import_module(f".{name}", __package__).run(lab):
            print(line, flush=True)
