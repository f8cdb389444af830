"""Reading large snapshots that real etcd made."""

import os
import sys

from lab.standin.stores import encoded
from support.datastores import etcd_store, fill
from support.frontends import REPO

from .measure import side_by_side

VALUE_SIZE, BATCH = 7000, 100


def run(lab):
    value, number = encoded(os.urandom(VALUE_SIZE)), 0
    token = lab.directory / "token"
    token.write_text("OLD")
    with etcd_store(lab) as store:
        fill(store, filler=0)
        for size in (256 << 20, 1024 << 20):
            while int(store.call("/v3/maintenance/status", {})["dbSize"]) < size:
                puts = [
                    {"request_put": {"key": encoded(f"/registry/{number + n}"), "value": value}} for n in range(BATCH)
                ]
                store.call("/v3/kv/txn", {"success": puts})
                number += BATCH
            path = store.save(lab.directory / "snapshot")
            [cost] = side_by_side(
                [[sys.executable, REPO / "kubectl-k3stoken", "snapshot", path, "--token-file", token]], 3
            )
            yield f"{path.stat().st_size >> 20} MiB, {number} keys: {cost.seconds:.1f} s, {cost.megabytes:.0f} MB"
