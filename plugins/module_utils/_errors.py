"""The errors that the core raises. Each names a cause and a next step, and never holds a secret."""

from __future__ import annotations


class K3sTokenError(Exception):
    """Anything that a front end reports without a traceback."""

    def __init__(self, cause: str, next_step: str) -> None:
        super().__init__(cause, next_step)
        self.cause = cause
        self.next_step = next_step

    def __str__(self) -> str:
        return f"{self.cause.rstrip('.')}. {self.next_step}"


class InputError(K3sTokenError):
    """A value or file that the user gave is not valid."""


class NodeError(K3sTokenError):
    """A node's files or service cannot be read with certainty, or cannot be changed."""


class NotInstalledError(NodeError):
    """The host has neither k3s nor RKE2."""


class UnknownRoleError(NodeError):
    """The host has RKE2's two services and a token, and neither service has run."""


class ClusterError(K3sTokenError):
    """A server gave an answer that we cannot go on from."""


class UnreachableError(ClusterError):
    """No answer came: the request may or may not have been carried out."""


class TrustError(ClusterError):
    """The server is not the one that the CA or the CA hash names. No credential was sent."""


class RefusedError(K3sTokenError):
    """Going on could break the cluster, so nothing was changed."""
