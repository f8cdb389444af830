"""Datastores that have been through a rotation, made with real etcd and real sqlite."""

import contextlib
import os
import subprocess

from lab.folder_hosts import ETCD
from lab.standin import bootstrap, tokens
from lab.standin.stores import EtcdStore, encoded


def fill(store, password="OLD", filler=300):
    store.put(tokens.storage_key(password), tokens.encrypt(password, b"{}"))
    for number in range(filler):
        store.put(f"/registry/configmaps/{number}", b"names /bootstrap/0123456789ab in passing " * (number % 150))


def grow(store, size, batch=100):
    """Returns how many keys that took."""
    value, added = encoded(os.urandom(7000)), 0
    while int(store.call("/v3/maintenance/status", {})["dbSize"]) < size:
        keys = (encoded(f"/registry/filler/{size}-{added + number}") for number in range(batch))
        store.call("/v3/kv/txn", {"success": [{"request_put": {"key": key, "value": value}} for key in keys]})
        added += batch
    return added


def rotate(store):
    bootstrap.migrate(store, "OLD", "NEW")


@contextlib.contextmanager
def etcd_store(lab):
    store = EtcdStore([lab.external_datastore()])

    def save(path):
        subprocess.run(
            [ETCD.with_name("etcdctl"), "--endpoints", store.urls[0], "snapshot", "save", path],
            check=True,
            capture_output=True,
        )
        return path

    store.save = save
    yield store
