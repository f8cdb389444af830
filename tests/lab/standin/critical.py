"""The settings that every server must share, under Go's names and in Go's JSON."""

import base64
import ipaddress

FLAGS = {
    "ClusterDNSs": "cluster-dns",
    "ClusterIPRanges": "cluster-cidr",
    "ClusterDNS": "cluster-dns",
    "ClusterDomain": "cluster-domain",
    "ClusterIPRange": "cluster-cidr",
    "DisableCCM": "disable-cloud-controller",
    "DisableHelmController": "disable-helm-controller",
    "DisableNPC": "disable-network-policy",
    "DisableServiceLB": "disable-service-lb",
    "EncryptSecrets": "secrets-encryption",
    "EncryptProvider": "secrets-encryption-provider",
    "EmbeddedRegistry": "embedded-registry",
    "FlannelBackend": "flannel-backend",
    "FlannelIPv6Masq": "flannel-ipv6-masq",
    "FlannelExternalIP": "flannel-external-ip",
    "EgressSelectorMode": "egress-selector-mode",
    "ServiceIPRange": "service-cidr",
    "ServiceIPRanges": "service-cidr",
    "SupervisorMetrics": "supervisor-metrics",
}


def values(config):
    pods, services = (
        [ipaddress.ip_network(text, strict=False) for text in config.items(name) or [default]]
        for name, default in (("cluster-cidr", "10.42.0.0/16"), ("service-cidr", "10.43.0.0/16"))
    )
    resolvers = config.items("cluster-dns") or [str(network[10]) for network in services]
    found = {
        **{field: config.on(flag) for field, flag in FLAGS.items()},
        "ClusterDNSs": resolvers,
        "ClusterDNS": resolvers[0],
        "ClusterIPRanges": list(map(as_in_go, pods)),
        "ClusterIPRange": as_in_go(pods[0]),
        "ServiceIPRanges": list(map(as_in_go, services)),
        "ServiceIPRange": as_in_go(services[0]),
        "ClusterDomain": config.get("cluster-domain", "cluster.local"),
        "DisableServiceLB": "servicelb" in config.items("disable"),
        "EncryptProvider": config.get("secrets-encryption-provider", "aescbc"),
        "FlannelBackend": config.get("flannel-backend", "vxlan"),
        "EgressSelectorMode": config.get("egress-selector-mode", "agent"),
    }
    if config.host.name == "rke2":
        found.update(DisableServiceLB=not config.on("enable-servicelb"), EncryptSecrets=True, FlannelBackend="none")
        found["DisableCCM"] |= bool(config.get("cloud-provider-name"))
    return found


def as_in_go(network):
    return {"IP": str(network.network_address), "Mask": base64.b64encode(network.netmask.packed).decode()}
