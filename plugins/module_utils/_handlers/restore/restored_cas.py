"""Let a server take the CAs of the restored data, which may be the CAs from before a revocation."""

from __future__ import annotations

import os

from ..._advised_commands import option
from ..._cluster.supervisor_client import fetch_ca
from ..._errors import NodeError
from ..._facts.restore_state import Restore
from ..._facts.revocation_state import REVOKE_FORMAT
from ..._node.node_identity import cluster_ca, cluster_ca_hash
from ..._server.checkpoint_files import checkpoint_file
from ..._server.k3s_server import Server
from ..._server.serving_certificate import drop_at_next_start
from ..._tokens.ca_file_names import CA_NAMES, SERVER_CA, SERVICE_KEY

_STORED = (SERVICE_KEY, *(f"{stem}.{ending}" for stem in CA_NAMES for ending in ("crt", "key")))
_LONG_AGO = 86400.0


def backdate_ca_files(server: Server, restore: Restore) -> None:
    """Just before a start. k3s dies of files that are newer than the datastore's, and writes over older ones."""
    machine = server.node.machine
    for path in filter(machine.exists, map(server.path, _STORED)):
        os.utime(machine.locate(path), (_LONG_AGO, _LONG_AGO))
    if _has_another_ca(server, restore) or (cluster_ca(server.node) and checkpoint_file(server, REVOKE_FORMAT).read()):
        drop_at_next_start(server)


def trust_first_server(server: Server, restore: Restore) -> None:
    """With a bare token, k3s checks the server that it joins against its own CA file."""
    if _has_another_ca(server, restore):
        server.node.machine.write(server.path(f"{SERVER_CA}.crt"), fetch_ca(restore["url"], restore["ca_hash"]))


def check_restored_ca(server: Server, restore: Restore) -> None:
    """An external datastore shows its CA only once a server has started on it."""
    if _has_another_ca(server, restore):
        raise NodeError(
            "The restored data has another CA than the servers had",
            f"To take the fleet to that CA, run again with {option('restore_again')}.",
        )


def _has_another_ca(server: Server, restore: Restore) -> bool:
    return bool(cluster_ca(server.node)) and cluster_ca_hash(server.node) != restore["ca_hash"]
