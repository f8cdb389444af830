"""The steps that revoke credentials. After RecordRevocation, each server has the Revocation in its checkpoint."""

from __future__ import annotations

import dataclasses

from .._facts.revocation_state import Revocation, RevokedKeys
from .phases import Phase
from .shared_steps import RestartOptions
from .step import Access, Grouping, Step, Traits

NEW_CA_FILES = "new-ca-files"  # The secret that ReplaceCAs needs: each file's text, by its path, in JSON.


@dataclasses.dataclass
class RecordRevocation(Step):
    """Also keeps one of each credential that the revocation will end."""

    traits = Traits(Phase.REVOKE, "server", Access.NEEDS_LOCK, "to record the revocation")

    revocation: Revocation


@dataclasses.dataclass
class RecordRevokedKeys(Step):
    traits = Traits(Phase.REVOKE, "server", Access.NEEDS_LOCK, "to record the keys to replace", Grouping.INDEPENDENT)

    keys: RevokedKeys


@dataclasses.dataclass
class DeleteTokensAndNodes(Step):
    """Deletes every bootstrap token, and the revoked Nodes with their passwords and etcd members."""

    traits = Traits(
        Phase.REVOKE,
        "server",
        Access.NEEDS_LOCK,
        "to delete the bootstrap tokens and the revoked Nodes",
        Grouping.QUICK,
    )


@dataclasses.dataclass
class ReplaceCAs(Step):
    """Saves the new CAs to the datastore, and in the mode `everything` a new IPsec key with them."""

    traits = Traits(Phase.REPLACE, "server", Access.NEEDS_LOCK, "to save the new CAs")

    revocation: Revocation


@dataclasses.dataclass
class PrepareForNewCAs(Step):
    traits = Traits(Phase.REPLACE, "server", Access.NEEDS_LOCK, "to have the new CAs in its datastore")

    revocation: Revocation


@dataclasses.dataclass
class RestartWithNewCAs(Step):
    """Servers that restart together are not waited for, since none may come up without the others."""

    traits = Traits(Phase.RENEW, "server", Access.NEEDS_LOCK, "to restart with the new CAs")

    options: RestartOptions
    new_ipsec_key: bool = False  # Whether the server must also have the key of a ReplaceIpsecKey.


@dataclasses.dataclass
class WaitForNewCAs(Step):
    """Follows a restart of several servers together."""

    traits = Traits(Phase.RENEW, "server", Access.NEEDS_LOCK, "to serve with the new CAs")

    wait_ready: bool


@dataclasses.dataclass
class RestoreLostFiles(Step):
    """Some releases drop files from the bootstrap data as they save new CAs. A restarted server can put them back."""

    traits = Traits(Phase.RENEW, "server", Access.NEEDS_LOCK, "to check the bootstrap data", Grouping.QUICK)


@dataclasses.dataclass
class ReplaceIpsecKey(Step):
    """For a revocation that has saved its CAs without a new IPsec key, as releases up to 0.4.0 did."""

    traits = Traits(Phase.REPLACE, "server", Access.NEEDS_LOCK, "to save a new IPsec key")


@dataclasses.dataclass
class UnpublishRetiredCAs(Step):
    """Takes them out of the ConfigMap extension-apiserver-authentication."""

    traits = Traits(Phase.REVOKE, "server", Access.NEEDS_LOCK, "to stop publishing the old CAs", Grouping.QUICK)


@dataclasses.dataclass
class VerifyOldCredentialsRefused(Step):
    traits = Traits(Phase.VERIFY, "server", Access.NEEDS_LOCK, "to refuse the old credentials")


@dataclasses.dataclass
class MarkRevocationDone(Step):
    traits = Traits(Phase.VERIFY, "server", Access.NEEDS_LOCK, "to mark the revocation done")
