"""Save new CAs to the datastore, and ready each server to start with them."""

from __future__ import annotations

import hashlib
import json
import typing as t

from ..._errors import ClusterError, NodeError
from ..._facts.revocation_state import EVERYTHING, REVOKE_FORMAT, Revocation
from ..._printable_text import listing
from ..._server import serving_certificate
from ..._server.checkpoint_files import checkpoint_file, save_revocation
from ..._server.datastore import own_copy, read_stored
from ..._server.k3s_server import Server
from ..._steps.revoke_steps import NEW_CA_FILES, PrepareForNewCAs, ReplaceCAs, ReplaceIpsecKey, RestoreLostFiles
from ..._steps.rotate_steps import RewriteServerToken
from ..._tokens.bootstrap_data import IPSEC_KEY, PASSWD, STORED_FILES, payload
from ..rotate.datastore_token import describe_answer, save_bootstrap_files
from ..rotate.rewrite_server_token import set_tokens
from ..step_context import StepContext
from ..step_outcome import Outcome, describe_changes
from .old_keys import OldKeys

_COPY_TIMEOUT = 30.0


def replace_cas(context: StepContext, step: ReplaceCAs) -> Outcome:
    server, revocation = context.server, step.revocation
    files = json.loads(context.secrets[NEW_CA_FILES])
    # A file that is newer than the datastore's stops its server's start.
    date = max(server.clock.now(), *(server.modified(path) + 1 for path in files))
    save_revocation(server, revocation, "replacing")
    OldKeys(server, revocation).write_new_ipsec_key()
    sent = payload(files, date)
    for path in (PASSWD, IPSEC_KEY):  # Most releases take these from their disk, and a few only from the request.
        if content := server.read(path):
            sent.update(payload({path: content.decode()}, server.modified(path)))
    response = server.supervisor.put_cas(server.password(revocation["token"]), sent)
    if response.status != 204:
        raise ClusterError(
            f"The datastore did not take the new CAs: {describe_answer(response)}",
            "This server's log has the cause. Fix it and run again.",
        )
    save_revocation(server, revocation, "replaced")
    return Outcome(True, f"the datastore has {len(files)} new files")


def prepare_for_new_cas(context: StepContext, step: PrepareForNewCAs) -> Outcome:
    server, revocation = context.server, step.revocation
    save_revocation(
        server,
        revocation,
        "done" if checkpoint_file(server, REVOKE_FORMAT).read_existing()["stage"] == "done" else "replaced",
    )
    if revocation["mode"] != EVERYTHING or not revocation["new"]:
        return Outcome(True, "ready")
    OldKeys(server, revocation).backdate_old_ipsec_key()
    if missing_ca_files(revocation, server.read):
        _await_own_copy(server, revocation)
        serving_certificate.drop_at_next_start(server)
    tokens = RewriteServerToken(revocation["token"], revocation["agent_token"], [])
    changes = set_tokens(server.node, server.passwords(), tokens, ca_hash=revocation["new"]["ca_hash"])
    return Outcome(True, f"put the new CA hash in {describe_changes(changes)}" if changes else "ready", changes)


def replace_ipsec_key(context: StepContext, step: ReplaceIpsecKey) -> Outcome:
    server = context.server
    OldKeys(server, _revocation_with_new_cas(server)).write_new_ipsec_key()
    save_bootstrap_files(server)
    return Outcome(True, "the datastore has a new IPsec key")


def restore_lost_files(context: StepContext, step: RestoreLostFiles) -> Outcome:
    """Where we cannot look into the datastore, the files are saved in any case."""
    server = context.server
    keys, stored = OldKeys(server, _revocation_with_new_cas(server)), read_stored(server)
    lost = [path for path in STORED_FILES if stored and path not in stored["files"] and server.read(path)]
    if lost or not stored:
        save_bootstrap_files(server)
    check_no_file_lost(server, keys)
    done = f"put {listing(lost)} back into the bootstrap data" if lost else "the bootstrap data has every file"
    return Outcome(bool(lost or not stored), done)


def check_no_file_lost(server: Server, keys: OldKeys) -> None:
    stored = read_stored(server)
    if stored and (lost := [name for name in keys.stored_files if name not in stored["files"]]):
        raise NodeError(
            f"The bootstrap data has lost {listing(lost)}",
            "Join no server and delete no snapshot: the snapshot from before this revocation has every file. "
            "Run again, and restore that snapshot if the file is still missing then.",
        )


def _revocation_with_new_cas(server: Server) -> Revocation:
    """Saving this server's files would otherwise undo the revocation."""
    revocation = checkpoint_file(server, REVOKE_FORMAT).read_existing()
    if missing_ca_files(revocation, server.read):
        raise NodeError("This server does not have the new CAs yet", "Run again.")
    return revocation


def missing_ca_files(revocation: Revocation, read: t.Callable[[str], bytes | None]) -> list[str]:
    """The new files that are not there."""
    digests = revocation["digests"].items()
    return [path for path, digest in digests if hashlib.sha256(read(path) or b"").hexdigest() != digest]


def _await_own_copy(server: Server, revocation: Revocation) -> None:
    """Once its peers have new etcd CAs, a member that is behind can never catch up."""
    if server.datastore != "etcd":
        return
    for __ in server.clock.poll(_COPY_TIMEOUT, interval=1):
        files = {path: file.content for path, file in own_copy(server, server.password(revocation["token"])).items()}
        if not missing_ca_files(revocation, files.get):
            return
    raise NodeError(
        "This server's etcd member has not received the new CAs, so no server was restarted",
        "See that it runs and reaches its peers, then run again. Until then, restart no other server.",
    )
