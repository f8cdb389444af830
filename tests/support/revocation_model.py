"""The facts of a modelled cluster, as a revocation leaves them."""

from .cluster_model import EPOCH

OLD = {"ca_hash": "c" * 64, "ca_digest": "c" * 64, "client_ca": "first-client-ca"}
NEW = {
    "clients": {**OLD, "client_ca": "second-client-ca"},
    "everything": {"ca_hash": "e" * 64, "ca_digest": "e" * 64, "client_ca": "second-client-ca"},
}


def revocation_of(mode, stage="done", revoked_nodes=()):
    return {
        "id": "revocation",
        "mode": mode,
        "stage": stage,
        "since": EPOCH,
        "run": "revoking",
        "servers": ["s1", "s2", "s3"],
        "nodes": list(revoked_nodes),
        "banned": list(revoked_nodes),
        "old_token": "old",
        "old_agent_token": None,
        "token": "old",
        "agent_token": None,
        "retired": [OLD],
        "new": NEW[mode],
        "digests": {},
    }


def revoked(surveys, mode, stage="done", revoked_nodes=(), missed=()):
    """The hosts that are banned, and those that missed it, keep the old CAs."""
    for host, facts in surveys.items():
        if facts and host not in (*revoked_nodes, *missed):
            facts.update(NEW[mode])
        if facts and facts["control"]:
            facts["control"]["checkpoints"]["revoke"] = revocation_of(mode, stage, revoked_nodes)
    return surveys
