"""The stages before the Secrets are written again, and the repair of a stage that was cut short."""

from __future__ import annotations

import base64
import json
import secrets

from ..._facts.encryption import PREPARED, START
from ..._server.encryption_files import read_keys
from ..._steps.encryption_steps import ActivateEncryptionKey, AddEncryptionKey, SaveEncryptionConfig
from ..._tokens.encryption_config import Key
from ..._tokens.timestamps import timestamp
from ..step_context import StepContext
from ..step_outcome import Outcome
from .key_change import KeyChange

_KEY_SIZE = 32
_LONGEST_WAIT_FOR_REWRITE = 90.0  # Nothing shows whether it still runs. After this time, the server restarts.


def save_encryption_config(context: StepContext, step: SaveEncryptionConfig) -> Outcome:
    server = context.server
    change = KeyChange(server, step.old)
    for __ in server.clock.poll(min(context.timeouts.timeout, _LONGEST_WAIT_FOR_REWRITE), interval=1):
        if not change.is_rewriting:
            break
    keys = read_keys(server)
    dropped = [key for key in (Key(*json.loads(context.secrets[name])) for name in step.keep) if key not in keys]
    if dropped:
        change.write_keys([*keys, *dropped])
    else:
        change.check_secrets_open()
        change.save(always=True)
    if not change.is_rewriting:
        change.annotate_node()
    put_back = f", with {len(dropped)} dropped key(s) put back" if dropped else ""
    return Outcome(True, f"the datastore has this server's encryption configuration{put_back}")


def add_encryption_key(context: StepContext, step: AddEncryptionKey) -> Outcome:
    server = context.server
    change = KeyChange(server, step.old)
    if change.stage != START:
        return Outcome(False, "it has a new key")
    name = f"{change.provider}key-{timestamp(server.clock.now())}"
    key = Key(change.provider, name, base64.b64encode(secrets.token_bytes(_KEY_SIZE)).decode())
    _enter_stage(change, "prepare", [*read_keys(server), key], context)
    return Outcome(True, "added a key")


def activate_encryption_key(context: StepContext, step: ActivateEncryptionKey) -> Outcome:
    change = KeyChange(context.server, step.old)
    if change.stage != PREPARED:
        return Outcome(False, "the new key is active")
    _enter_stage(change, "rotate", sorted(read_keys(context.server), key=lambda key: key.id in step.old), context)
    return Outcome(True, "the new key is active")


def _enter_stage(change: KeyChange, stage: str, keys_without_route: list[Key], context: StepContext) -> None:
    change.check_ready_for_stage()
    if change.has_staged_routes:
        change.put_stage(stage, context.timeouts.timeout)
        change.save()
    else:
        change.write_keys(keys_without_route)
        change.annotate_node()
