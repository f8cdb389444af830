"""The search for copies of a token: in 1,000 and 10,000 objects, in large and hostile ones, and on a node."""

import base64
import gzip
import json
import random
import statistics
import subprocess
import sys

from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.files_and_commands import Machine
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.find_k3s_service import discover
from ansible_collections.k3stoken.fleet.plugins.module_utils._node.token_copies import find_copies

from .measure import timed

TOKEN = "oldoldold1234567890abcdefold"
# In a process of its own. Its peak is read from /proc, since the kernel's other figure counts the parent's.
SEARCH = """
import importlib, json, re, sys, time
def core(name):
    return importlib.import_module("ansible_collections.k3stoken.fleet.plugins.module_utils." + name)
copies, node = core("_cluster.copies"), core("_node.discovery").discover(core("_node.machine").Machine(sys.argv[1]))
server = core("_server.server").Server(node, core("_clock").Clock())
wall, cpu = time.perf_counter(), time.process_time()
search = copies.search_objects(server.api_at(server.api.url, copies.PAGE_LIMIT), server.known(), 600)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
print(json.dumps([time.perf_counter() - wall, time.process_time() - cpu, peak, len(search["found"])]))
"""


def ordinary(number):
    """About 2 kB of settings, of a key or of gzip. One in 250 has the token."""
    text = "".join(f"setting-{line}: /usr/local/share/value/{number}\n" for line in range(50))
    text += f"token: {TOKEN}\n" if number % 250 == 0 else ""
    key = base64.encodebytes(random.Random(number).randbytes(1500)) + text[-40:].encode()
    return [text.encode(), key, base64.b64encode(gzip.compress(text.encode()))][number % 3]


def add(store, prefix, contents):
    for number, content in contents:
        kind, value = ("secrets", base64.b64encode(content)) if number % 2 else ("configmaps", content)
        metadata = {"name": f"{prefix}-{number:06}", "namespace": "default"}
        body = json.dumps({"metadata": metadata, "data": {"value": value.decode()}})
        store.put(f"/registry/{kind}/default/{metadata['name']}", body.encode())


def measured(what, server, expected):
    command = [sys.executable, "-c", SEARCH, server.root]
    runs = [json.loads(subprocess.run(command, capture_output=True, check=True).stdout) for _ in range(3)]
    seconds, cpu, megabytes, found = map(statistics.median, zip(*runs, strict=True))
    if found != expected:
        raise SystemExit(f"{what}: {found} copies were found, of {expected}")
    return f"copies, {what}: {seconds:.2f} s, {cpu:.2f} s of CPU and {megabytes:.0f} MB"


def run(lab):
    cluster = lab.cluster(["config"], datastore="sqlite", token=TOKEN)
    server, store = cluster["s1"], cluster.store()
    node = discover(Machine(str(server.root)))
    seconds = statistics.median(timed(lambda: find_copies(node, [TOKEN], Clock())) for _ in range(21))
    yield f"copies, a node's files: {seconds * 1000:.1f} ms"
    for numbers in (range(1000), range(1000, 10_000)):
        add(store, "small", ((number, ordinary(number)) for number in numbers))
        yield measured(f"{numbers.stop} objects", server, numbers.stop // 250)
    large = base64.b64encode(random.Random(0).randbytes(750_000))
    bomb = base64.b64encode(gzip.compress(gzip.compress(bytes(100_000_000)) * 100))
    add(store, "zz", enumerate([large] * 60 + [bomb] * 2))
    yield measured("60 more of 1 MB each, and 2 that would unpack to 10 GB", server, 40)
