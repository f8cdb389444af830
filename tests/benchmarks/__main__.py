"""`make bench`, or `make bench ARGS="listing start"` for some."""

import importlib
import sys
import tempfile
from pathlib import Path

from lab.cluster import Lab
from lab.folder_hosts import FolderHosts
from lab.real import REAL_BINARY
from lab.system_hosts import SystemHosts

NAMES = sorted(path.stem for path in Path(__file__).parent.glob("*.py") if path.stem not in ("__main__", "measure"))

for name in sys.argv[1:] or NAMES:
    benchmark = importlib.import_module(f".{name}", __package__)
    is_real = getattr(benchmark, "ON_REAL_BINARY", False)
    if is_real and not REAL_BINARY:
        print(f"{name}: left out, since it needs K3S_BINARY or RKE2_BINARY")
        continue
    with (
        tempfile.TemporaryDirectory(prefix="k3stoken-bench-") as folder,
        Lab(folder, SystemHosts if is_real or getattr(benchmark, "OVER_SSH", False) else FolderHosts) as lab,
    ):
        for line in benchmark.run(lab):
            print(line, flush=True)
