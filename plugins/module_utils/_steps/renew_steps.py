"""The steps that renew a cluster's leaf certificates."""

from __future__ import annotations

import dataclasses

from .._facts.renewal_state import Renewal
from .phases import Phase
from .shared_steps import RestartOptions
from .step import Access, Grouping, Step, Traits


@dataclasses.dataclass
class RecordRenewal(Step):
    traits = Traits(Phase.LOCK, "server", Access.NEEDS_LOCK, "to record the renewal", Grouping.INDEPENDENT)

    renewal: Renewal


@dataclasses.dataclass
class RenewServerCertificates(Step):
    traits = Traits(Phase.RENEW, "server", Access.NEEDS_LOCK, "to restart with new certificates and stay healthy")

    options: RestartOptions


@dataclasses.dataclass
class WaitForNewCertificates(Step):
    """For the servers that have restarted together."""

    traits = Traits(Phase.RENEW, "server", Access.NEEDS_LOCK, "to serve its new certificates")

    wait_ready: bool


@dataclasses.dataclass
class RenewAgentCertificates(Step):
    """It ends with the checks of VerifyCertificates."""

    traits = Traits(Phase.AGENTS, "agent", Access.WRITES, "to restart with new certificates and renew its Lease")

    api_url: str  # The agent's own server may have no API server.


@dataclasses.dataclass
class VerifyCertificates(Step):
    """Checks the dates in a node's files and on its ports, and that its Node renews its Lease."""

    traits = Traits(Phase.VERIFY, "any", Access.READS, "to pass its last check", Grouping.QUICK)

    api_url: str


@dataclasses.dataclass
class MarkRenewalDone(Step):
    """A server that fails its last check keeps its checkpoint, and one checkpoint is enough for a rerun."""

    traits = Traits(Phase.VERIFY, "server", Access.NEEDS_LOCK, "to mark the renewal done", Grouping.INDEPENDENT)
