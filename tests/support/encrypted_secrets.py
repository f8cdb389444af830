"""Secrets at rest, judged by the raw datastore and by what each API server can read."""

import base64
import contextlib
import json
import os
import re
from concurrent.futures import ThreadPoolExecutor

from lab.standin import client

from .background_loop import repeating

ENCRYPTED = {"layout": "config", "config": {"secrets-encryption": True}}
OWN_SECRETS = "/api/v1/namespaces/default/secrets"


def keys_of(server):
    """Each key's secret by its name, with the active key first."""
    config = json.loads(server.read(f"{server.server_dir}/cred/encryption-config.json"))
    providers = (settings for provider in config["resources"][0]["providers"] for settings in provider.values())
    return {key["name"]: key["secret"] for settings in providers for key in settings.get("keys", ())}


def put_stage(server, stage, **more):
    """As `k3s secrets-encrypt` does."""
    password = server.read(f"{server.server_dir}/token").strip().split("::server:", 1)[1]
    return server.request("PUT", "encrypt/config", client.basic("server", password), {"stage": stage, **more}, 200)[0]


def wait_for_stage(server, stage):
    server.wait_for(lambda: (server.ask("encrypt/status") or {}).get("stage") == stage, f"is not at {stage}")


def api_servers(cluster):
    return [server for server in cluster.servers if "disable-apiserver" not in server.read(server.config_file)]


def key_names_at_rest(cluster):
    """Of the live Secrets. None stands for a Secret that is not encrypted."""
    store, names, start = cluster.store(), set(), None
    while rows := store.list("/registry/secrets/", start=start, limit=500):
        found = (
            re.match(rb"k8s:enc:\w+:v1:([a-z]+(?:-[-\dT]+:\d\d:\d\d(?:Z|[-+][\d:]{5}))?):", row[1]) for row in rows
        )
        names |= {match and match[1].decode() for match in found}
        start = rows[-1][0] + " "
    return names


class Secrets:
    """Secrets of known content."""

    def __init__(self, cluster, count=0):
        self.cluster, self.written = cluster, {}
        with ThreadPoolExecutor(4) as pool:
            assert all(pool.map(lambda _: self.add(), range(count)))

    def add(self, server=None):
        name, value = f"s-{os.urandom(6).hex()}", base64.b64encode(os.urandom(24)).decode()
        body = {"metadata": {"name": name}, "data": {"value": value}}
        if self.cluster.api("POST", OWN_SECRETS, body, server=server)[0] != 201:
            return None
        self.written[name] = value
        return name

    def assert_open(self):
        for server in api_servers(self.cluster):
            status, reply = self.cluster.api("GET", OWN_SECRETS, server=server)
            assert status == 200, reply
            read = {item["metadata"]["name"]: item["data"].get("value") for item in reply["items"]}
            assert read.items() >= self.written.items()

    @contextlib.contextmanager
    def in_use(self, every=1.0):
        """Each API server in turn writes a Secret, and every other reads it. One that is restarting is passed over."""
        unreadable, turns = [], []

        def write_and_read():
            servers = api_servers(self.cluster)
            writer, name = servers[len(turns) % len(servers)], None
            with contextlib.suppress(*client.NETWORK_ERRORS, ValueError):
                name = self.add(writer)
            turns.append(name)
            for server in servers if name else ():
                with contextlib.suppress(*client.NETWORK_ERRORS, ValueError):
                    status, reply = self.cluster.api("GET", f"{OWN_SECRETS}/{name}", server=server, timeout=3)
                    if status == 500 and re.search("no matching|transform|decrypt|padding", str(reply)):
                        unreadable.append((writer, server, reply))

        with repeating(write_and_read, every):
            yield
        assert any(turns)
        assert not unreadable


def assert_rotated(cluster, old_keys):
    """Every server has the same single key, which is new, and no live Secret is under another."""
    [(name, secret)] = keys_of(cluster["s1"]).items()
    assert secret not in old_keys.values()
    assert all(keys_of(server) == {name: secret} for server in cluster.servers)
    if cluster.datastore != "postgres":
        assert key_names_at_rest(cluster) == {name}
    for server in api_servers(cluster):
        if "disable-agent" not in server.read(server.config_file):
            status = server.ask("encrypt/status")
            assert (status["stage"], status.get("hashmatch")) == ("reencrypt_finished", True)
