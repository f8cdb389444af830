"""The waits around a restart end as soon as their condition holds, and no sooner."""

import threading
import types

import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock, Timeouts
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.etcd_client import Status
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import ClusterError
from ansible_collections.k3stoken.fleet.plugins.module_utils._server import start_service
from ansible_collections.k3stoken.fleet.plugins.module_utils._server.etcd_quorum import transfer_leadership

OWN, PEER, NOBODY = 1, 2, 0


class CountingClock(Clock):
    time = 0.0

    def monotonic(self):
        return self.time

    def sleep(self, seconds):
        assert seconds >= 0
        self.time += seconds


@pytest.mark.parametrize("check_seconds", [0.0, 0.15, 0.25, 0.6])
def test_the_last_health_check_begins_as_the_settling_time_ends(monkeypatch, check_seconds):
    clock, begun = CountingClock(), []
    service = types.SimpleNamespace(state=lambda: types.SimpleNamespace(state="active", pid=7))
    monkeypatch.setattr(start_service, "manager_for", lambda node: service)
    monkeypatch.setattr(start_service, "log_from_now", lambda node, now: list)

    def check():
        begun.append(clock.time)
        clock.sleep(check_seconds)

    start_service.ServiceStart(None, clock, (), under_way=True).wait_until_steady(check, Timeouts(settle=3.1))

    assert begun[-1] - begun[0] == pytest.approx(3.1, abs=0.01)


def hand_over(leaders, request, clock):
    etcd = types.SimpleNamespace(status=lambda: Status(OWN, next(leaders)), transfer_leadership=request)
    return transfer_leadership(types.SimpleNamespace(etcd=lambda: etcd, clock=clock), [{"id": PEER, "name": "s2"}], [])


def test_a_hand_over_ends_once_another_member_leads_though_etcd_has_not_answered():
    leaders, may_answer, answers = iter([OWN, OWN, NOBODY, PEER]), threading.Event(), []

    result = hand_over(leaders, lambda member: answers.append(may_answer.wait(20)), CountingClock())

    assert (result, list(leaders), answers) == ((["handed etcd leadership to s2"], []), [], [])
    may_answer.set()


def test_a_hand_over_that_etcd_refuses_is_a_warning_with_the_cause():
    def refuse(member):
        raise ClusterError("etcd refused", "Check the server's log.")

    done, [warning] = hand_over(iter(lambda: OWN, None), refuse, Clock())

    assert (done, "was not handed over (etcd refused)" in warning) == ([], True)
