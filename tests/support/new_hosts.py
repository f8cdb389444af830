"""Folder hosts that are yet to join."""


def new_host(cluster, role, name=None, installed=True):
    """The host, and the variables that keep it apart from the others on this machine."""
    host = cluster.bare_host(role)
    if installed:
        host.install(cluster.build)
    settings = host.network_settings()
    return host, {
        "k3stoken_node_name": name or settings["node-name"],
        "k3stoken_config": {k: v for k, v in settings.items() if k != "node-name"},
    }
