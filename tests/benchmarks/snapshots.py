"""Reading large snapshots that real etcd made."""

import sys

from support.datastores import etcd_store, fill, grow
from support.frontends import REPO

from .measure import side_by_side


def run(lab):
    number = 0
    token = lab.directory / "token"
    token.write_text("OLD")
    with etcd_store(lab) as store:
        fill(store, filler=0)
        for size in (256 << 20, 1024 << 20):
            number += grow(store, size)
            path = store.save(lab.directory / "snapshot")
            [cost] = side_by_side(
                [[sys.executable, REPO / "kubectl-k3stoken", "snapshot", path, "--token-file", token]], 3
            )
            yield f"{path.stat().st_size >> 20} MiB, {number} keys: {cost.seconds:.1f} s, {cost.megabytes:.0f} MB"
