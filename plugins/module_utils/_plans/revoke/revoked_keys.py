"""The keys that a revocation replaces. They are noted as it begins, since no later survey can tell old from new."""

from __future__ import annotations

from ..._facts.fleet import Fleet
from ..._facts.leakable_secrets import ENCRYPTION, IPSEC, ended_in, key_files_of
from ..._facts.revocation_state import REVOKED_KEYS_FORMAT, Revocation, RevokedKeys
from ..shared.encryption_key_waves import has_managed_key, keys_of


def recorded_keys(fleet: Fleet, revocation: Revocation) -> dict[str, RevokedKeys]:
    """By the servers that have the record."""
    records = {server.host: REVOKED_KEYS_FORMAT.state_in(server.control["checkpoints"]) for server in fleet.servers}
    return {host: record for host, record in records.items() if record and record["id"] == revocation["id"]}


def revoked_keys(fleet: Fleet, revocation: Revocation) -> RevokedKeys:
    if records := recorded_keys(fleet, revocation).values():
        return max(records, key=lambda record: len(record["key_ids"]))
    ended, new = ended_in(revocation["mode"]), revocation["new"]
    # An earlier release may have come this far: such a node has new certificates, and only the keys that outlive a CA.
    outliving = [secret for secret in ended if secret.survives_new_ca or secret is IPSEC]
    ids = {key["id"] for key in keys_of(fleet)} if ENCRYPTION in ended and has_managed_key(fleet) else set()
    for facts in fleet.nodes.values():
        secrets = outliving if new and facts["client_ca"] == new["client_ca"] else ended
        ids.update(filter(None, map(facts["key_ids"].get, key_files_of(secrets, facts["distribution"]))))
    return {
        "id": revocation["id"],
        "key_ids": sorted(ids),
        "stored_files": fleet.stored["files"] if fleet.stored else [],
    }
