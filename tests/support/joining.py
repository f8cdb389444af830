"""New hosts for a join, and what the cluster shows of them afterwards."""

import json

from lab.cluster import with_config


def folder_host(cluster, role, config=None, **variables):
    """A new folder host with k3s's binary, and the variables that keep it apart from the others on this machine."""
    host = cluster.bare_host(role)
    host.install(cluster.build)
    settings = {**host.network_settings(), **(config or {})}
    host.joining = {"k3stoken_node_name": settings.pop("node-name"), "k3stoken_config": settings, **variables}
    return host


def system_host(cluster, role, config=None, **variables):
    """A server inherits what real k3s needs on such a host. An agent has to be told."""
    host = cluster.bare_host(role)
    host.install(cluster.build)
    needed = host.network_settings()
    settings = with_config(needed, config) if role == "agent" else config or {}
    host.joining = {"k3stoken_config": settings, **variables}
    return host


def inventory_of(cluster):
    return cluster.lab.inventory(cluster.hosts, **{host.name: getattr(host, "joining", {}) for host in cluster.hosts})


def membership(cluster):
    """etcd's members and the Nodes, as the first server shows them."""
    members = {member["ID"]: member.get("name") for member in cluster.servers[0].members()}
    return members, {name: node["metadata"]["uid"] for name, node in cluster.nodes().items()}


def voters(server):
    """By the names of their nodes."""
    voting = (member for member in server.members() if not member.get("isLearner"))
    return sorted(member.get("name", "").rpartition("-")[0] for member in voting)


def settings_shown(cluster, name):
    """What a Node says that it runs with. A variable counts as the flag of its name, unless that is given too."""
    program, annotations = cluster.build["name"], cluster.nodes()[name]["metadata"]["annotations"]
    words, flags = json.loads(annotations[f"{program}.io/node-args"]), {}
    for word, following in zip(words, [*words[1:], "--"], strict=True):
        if word.startswith("--"):
            flags.setdefault(word[2:], []).append("true" if following.startswith("--") else following)
    variables = json.loads(annotations[f"{program}.io/node-env"])
    return {**{key.partition("_")[2].lower().replace("_", "-"): [value] for key, value in variables.items()}, **flags}


def content_and_mode(host, path):
    return host.read(path), host.path(path).stat().st_mode & 0o777
