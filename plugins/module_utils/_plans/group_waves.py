"""Waves as the runner takes them. A round is one module run on each of its hosts, and the next waits for it."""

from __future__ import annotations

import dataclasses

from .._steps.join import DeleteNode
from .._steps.restore import DeleteNodePasswords, InstallService, MarkRestoreDone, MoveDatastoreAside
from .._steps.revoke import DeleteTokensAndNodes
from .._steps.rotate import RewriteServerToken, RotateDatastoreToken
from .._steps.shared import (
    CreateBootstrapTokens,
    DeleteBootstrapTokens,
    ListNodesAndMembers,
    ListOldPods,
    RecordTokensInKeyring,
    ReleaseClusterLock,
    SaveSnapshot,
    TakeClusterLock,
    VerifyServerToken,
)
from .plan import WHOLE_RUN, Wave

# These wait only for the host's own step before them.
_UNHELD = (RecordTokensInKeyring, ListNodesAndMembers, DeleteBootstrapTokens, ReleaseClusterLock, MarkRestoreDone)
# A restart or a join is slow, so it is announced in a round of its own.
_QUICK = (
    *(
        SaveSnapshot,
        RotateDatastoreToken,
        RewriteServerToken,
        VerifyServerToken,
        DeleteNode,
        CreateBootstrapTokens,
        DeleteNodePasswords,
    ),
    *(DeleteTokensAndNodes, MoveDatastoreAside, ListOldPods),
)


@dataclasses.dataclass
class WaveGroup:
    title: str = ""
    failure_scope: str = WHOLE_RUN
    work: dict[str, list[Wave]] = dataclasses.field(default_factory=dict)  # By host.


def group_waves(waves: list[Wave]) -> list[WaveGroup]:
    """Starting a module takes longer than most steps, so a host goes straight on where it has no one to wait for."""
    rounds: list[WaveGroup] = []
    for wave in waves:
        waiting = list(wave.hosts)
        if rounds and isinstance(
            wave.step, InstallService
        ):  # They come first, each for one host with its own settings.
            rounds[0].work.update({host: [wave] for host in waiting})
            continue
        for earlier in _joinable(rounds, wave):
            _add(earlier, wave, [host for host in waiting if host in earlier.work])
            waiting = [host for host in waiting if host not in earlier.work]
        if waiting:
            rounds.append(WaveGroup(failure_scope=wave.failure_scope))
            _add(rounds[-1], wave, waiting)
    return rounds


def main_wave(waves: list[Wave]) -> Wave:
    """The one that stands for a host's work in a round."""
    held = [wave for wave in waves if not isinstance(wave.step, _UNHELD)] or waves[:1]
    return next((wave for wave in held if not isinstance(wave.step, (*_QUICK, TakeClusterLock))), held[-1])


def _joinable(rounds: list[WaveGroup], wave: Wave) -> list[WaveGroup]:
    if isinstance(wave.step, _UNHELD):
        return rounds[::-1]
    # After the PUT, one server's failure must not keep the token from the others.
    if not isinstance(wave.step, _QUICK) or (isinstance(wave.step, RewriteServerToken) and len(wave.hosts) > 1):
        return []
    return [last for last in rounds[-1:] if len(last.work) == 1 and last.failure_scope == wave.failure_scope]


def _add(into: WaveGroup, wave: Wave, hosts: list[str]) -> None:
    if hosts and not (into.title and isinstance(wave.step, _UNHELD)):
        into.title += f", then {wave.title[0].lower()}{wave.title[1:]}" if into.title else wave.title
    for host in hosts:
        into.work.setdefault(host, []).append(wave)
