"""Peak memory while a restore checks a snapshot of 1 GiB and moves it over SSH."""

import contextlib
import re
import zipfile
from pathlib import Path

from lab.host import wait_for
from support.background_loop import repeating
from support.datastores import grow
from support.frontends import Run
from support.manual_reset import take_snapshot

OVER_SSH = True
SIDES = {"controller": re.compile(rb"ansible-playbook|^sftp\0"), "node": re.compile(rb"^/usr/bin/python3\0$")}


def run(lab):
    cluster = lab.cluster(["config"])
    server = cluster["s1"]
    grow(cluster.store(), 1 << 30)
    snapshot = server.path(take_snapshot(server))
    server.stop()
    zipped = snapshot.with_name("packed.zip")
    with zipfile.ZipFile(zipped, "w", zipfile.ZIP_DEFLATED, compresslevel=0) as archive:
        archive.write(snapshot, "snapshot")

    for where, given in (("controller", {"snapshot_src": str(snapshot)}), ("node, zipped", {"snapshot": zipped.name})):
        peaks = dict.fromkeys(SIDES, 0)
        variables = {f"k3stoken_{name}": value for name, value in {**given, "confirm": True}.items()}
        with repeating(lambda peaks=peaks: note(peaks), 0.05):
            restore = Run("k3stoken.fleet.restore", cluster.inventory, variables=variables)
            wait_for(lambda restore=restore: ": Stop the servers" in restore.so_far(), restore.so_far, 600)
            restore.kill()
        shown = ", ".join(f"{side} {peak // 1024} MB" for side, peak in peaks.items())
        yield f"{snapshot.stat().st_size >> 20} MiB on the {where}: {shown}"


def note(peaks):
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, TypeError):
            command = (process / "cmdline").read_bytes()
            for side in (side for side, pattern in SIDES.items() if pattern.search(command)):
                peaks[side] = max(peaks[side], int(re.search(r"VmHWM:\s*(\d+)", (process / "status").read_text())[1]))
