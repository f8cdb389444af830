"""Datastores that have been through a rotation, made with real etcd and real sqlite."""

import contextlib
import subprocess

from lab.folder_hosts import ETCD
from lab.standin import bootstrap, tokens
from lab.standin.stores import EtcdStore


def fill(store, password="OLD", filler=300):
    store.put(tokens.storage_key(password), tokens.encrypt(password, b"{}"))
    for number in range(filler):
        store.put(f"/registry/configmaps/{number}", b"names /bootstrap/0123456789ab in passing " * (number % 150))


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
