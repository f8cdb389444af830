"""Take the retired CAs out of the ConfigMap that extension API servers trust."""

from __future__ import annotations

from ..._cluster.published_trust import BUNDLES, keep_only
from ..._steps.revoke_steps import UnpublishRetiredCAs
from ..step_context import StepContext
from ..step_outcome import Outcome


def unpublish_retired_cas(context: StepContext, step: UnpublishRetiredCAs) -> Outcome:
    server = context.server
    count = keep_only(server.api, {key: server.read(path) or b"" for key, path in BUNDLES.items()})
    return Outcome(bool(count), f"took {count} CA(s) out of extension-apiserver-authentication")
