"""Changes to etcd's list of members. etcd's own checks are on, so it refuses what would cost the quorum."""

import contextlib
import json
import time
import urllib.parse

from .process import Fatal, Shutdown, log
from .stores import Unavailable

PASSING = ("too many learner members", "unhealthy cluster", "timed out")


def members(store):
    """As k3s's client asks for them, which needs a quorum."""
    return store.call_once("/v3/cluster/member/list", {"linearizable": True}, timeout=2)["members"]


def address_of(url):
    return urllib.parse.urlsplit(url).hostname


def join(member, access):
    """Become a learner, unless an earlier start did. Returns etcd's `initial-cluster`."""
    while True:
        try:
            return _add(member, access.get("/db/info")["members"])
        except Fatal as error:
            log("info", f"Waiting to retrieve etcd cluster member list: {error}")
        except Unavailable as error:
            if not any(phrase in str(error) for phrase in PASSING):
                raise Shutdown(f"etcd cluster join failed: {_message(error)}") from None
            log("info", f"Waiting for other members to finish joining etcd cluster: {_message(error)}")
        time.sleep(0.5)


def _add(member, listed):
    # k3s knows itself by the address alone. Folder hosts share theirs, so here the port counts too.
    named = [
        (other.get("name") or (member.name if url == member.peer_url else ""), url)
        for other in listed
        for url in other["peerURLs"]
    ]
    if any(name != member.name and name.rpartition("-")[0] == member.node_name for name, _ in named):
        (member.folder / "name").unlink()
        raise Shutdown("etcd cluster join failed: duplicate node name found, please use a unique name for this node")
    if (member.name, member.peer_url) not in named:
        log("info", f"Adding member {member.name}={member.peer_url} to etcd cluster")
        voters = [url for other in listed if not other.get("isLearner") for url in other.get("clientURLs", ())]
        _first_that_answers(member, voters, {"peerURLs": [member.peer_url], "isLearner": True})
        named.append((member.name, member.peer_url))
    return ",".join(f"{name}={url}" for name, url in named)


def _first_that_answers(member, urls, learner):
    for url in urls:
        try:
            return member.store([url]).call_once("/v3/cluster/member/add", learner)
        except Unavailable as error:
            if "etcdserver:" in str(error):
                raise
    raise Unavailable("MemberAdd request timed out")


def _message(error):
    with contextlib.suppress(ValueError, KeyError):
        return json.loads(str(error))["message"]
    return str(error)


def promote_learners(store):
    """The leader's duty. The new server has no say in it, and need not be running well."""
    # Every member asks all the time, so the cheap question comes first: this list needs no quorum.
    if not any(each.get("isLearner") for each in store.call_once("/v3/cluster/member/list", {}, timeout=2)["members"]):
        return
    status = store.call_once("/v3/maintenance/status", {}, timeout=2)
    if status.get("leader") == status["header"]["member_id"]:
        for learner in (member for member in members(store) if member.get("isLearner")):
            store.call_once("/v3/cluster/member/promote", {"ID": learner["ID"]})
            log("info", f"Promoted learner {learner.get('name', '')}")


def remove(store, name, address):
    for member in members(store):
        if member.get("name") == name and address in map(address_of, member["peerURLs"]):
            log("info", f"Removing name={name} id={member['ID']} address={address} from etcd")
            store.call_once("/v3/cluster/member/remove", {"ID": member["ID"]})
