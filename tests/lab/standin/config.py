"""Flags, config files, variables and token files, read once and in k3s's order."""

import socket

from .process import Fatal

ALIASES = {"t": "token", "s": "server", "d": "data-dir", "c": "config"}
SWITCHES = {
    *("alsologtostderr", "cluster-init", "embedded-registry", "enable-servicelb", "protect-kernel-defaults", "save"),
    "cluster-reset",
    *("secrets-encryption", "selinux", "supervisor-metrics", "flannel-external-ip", "flannel-ipv6-masq"),
    *("etcd-disable-snapshots", "etcd-expose-metrics", "etcd-s3", "etcd-snapshot-compress"),
    *("disable-agent", "disable-apiserver", "disable-cloud-controller", "disable-controller-manager", "disable-etcd"),
    *("disable-helm-controller", "disable-kube-proxy", "disable-network-policy", "disable-scheduler"),
}
VARIABLES = {
    "token": "TOKEN",
    "token-file": "TOKEN_FILE",
    "agent-token": "AGENT_TOKEN",
    "agent-token-file": "AGENT_TOKEN_FILE",
    "server": "URL",
    "data-dir": "DATA_DIR",
    "node-name": "NODE_NAME",
    "datastore-endpoint": "DATASTORE_ENDPOINT",
    "datastore-cafile": "DATASTORE_CAFILE",
    "datastore-certfile": "DATASTORE_CERTFILE",
    "datastore-keyfile": "DATASTORE_KEYFILE",
    "cluster-init": "CLUSTER_INIT",
    "cluster-reset": "CLUSTER_RESET",
    "supervisor-port": "SUPERVISOR_PORT",
    "system-default-registry": "SYSTEM_DEFAULT_REGISTRY",
    "write-kubeconfig-mode": "KUBECONFIG_MODE",
    # Only RKE2 has these.
    "cni": "CNI",
    "cloud-provider-name": "CLOUD_PROVIDER_NAME",
    "enable-servicelb": "ENABLE_SERVICELB",
    "ingress-controller": "INGRESS_CONTROLLER",
    "profile": "CIS_PROFILE",
}
# By their spelling, so `--t` is not masked.
SECRET_FLAGS = {"-t", "--token", "--agent-token", "--datastore-endpoint", "--vpn-auth"}
SECRET_FLAGS |= {"--etcd-s3-access-key", "--etcd-s3-secret-key"}
SECRET_VARIABLES = {"TOKEN", "AGENT_TOKEN", "DATASTORE_ENDPOINT", "VPN_AUTH"}
SERVER_FLAGS = {"agent-token", "cluster-cidr", "tls-san", "kube-apiserver-arg", "https-listen-port", "etcd-arg"}


class Config:
    def __init__(self, host, arguments, environment):
        self.host = host
        words = 2 if arguments[:1] == ["certificate"] else 1
        self.command, arguments = " ".join(arguments[:words]), arguments[words:]
        self.prefix = f"{host.name.upper()}_"
        self.environment = {key: value for key, value in environment.items() if key.startswith(self.prefix)}
        flags = list(parse_flags(arguments))
        named = next((value for key, value in flags if key in ("c", "config")), None)
        path = self.environment.get(f"{self.prefix}CONFIG_FILE") or named or f"/etc/rancher/{host.name}/config.yaml"
        from_files = self._from_files(path)
        self.flags = from_files + flags
        self._words = [f"{'-' if len(key) == 1 else '--'}{key}={value}" for key, value in from_files] + arguments
        keys = {key for key, _ in self.flags}
        for short, long in ALIASES.items():
            if {short, long} <= keys:
                raise Fatal(f"Cannot use two forms of the same flag: {short} {long}")
        if self.command == "agent" and host.name == "k3s" and keys & SERVER_FLAGS:
            raise Fatal("flag provided but not defined")
        self.data_dir = self.get("data-dir") or f"/var/lib/rancher/{host.name}"
        self.server_dir = f"{self.data_dir}/server"
        self.node_name = (self.get("node-name") or self._default_name()).lower()
        self.token = self._secret("token")
        self.agent_token = self._secret("agent-token")

    def all(self, name):
        values = [value for key, value in self.flags if ALIASES.get(key, key) == name]
        variable = self.environment.get(self.prefix + VARIABLES.get(name, "?"))
        return values or ([variable] if variable else [])

    def get(self, name, default=""):
        return [default, *self.all(name)][-1]

    def items(self, name):
        return [item.strip() for value in self.all(name) for item in value.split(",")]

    def on(self, name):
        return self.get(name) == "true"

    @property
    def address(self):
        return self.get("node-ip") or self.get("bind-address") or self.default_address()

    @staticmethod
    def default_address():
        return socket.gethostbyname(socket.gethostname())

    def masked_arguments(self):
        words = [part for word in self._words for part in (word.split("=", 1) if word[:1] == "-" else [word])]
        return [self.command] + [
            "********" if before in SECRET_FLAGS else word for before, word in zip(["", *words], words, strict=False)
        ]

    def masked_environment(self):
        return {
            key: "********" if key.removeprefix(self.prefix) in SECRET_VARIABLES else value
            for key, value in self.environment.items()
        }

    def _default_name(self):
        if self.host.name == "rke2" and self.get("cloud-provider-name") == "aws":
            return f"ip-{self.address.replace('.', '-')}.ec2.internal"
        return self.host.hostname()

    def _secret(self, name):
        path = self.get(f"{name}-file")
        if path and not self.host.path(path).exists():
            raise Fatal(f'Timeout while trying to read the file "{path}"')
        return self.host.path(path).read_text().strip() if path else self.get(name)

    def _from_files(self, path):
        import yaml

        folder = self.host.path(f"{path}.d")
        drop_ins = sorted(p for p in folder.glob("*") if p.name.lower().endswith((".yaml", ".yml")))
        merged = {}
        for file in filter(lambda p: p.is_file(), [self.host.path(path), *drop_ins]):
            try:
                document = yaml.safe_load(file.read_bytes()) or {}
            except yaml.YAMLError:
                raise Fatal("yaml: could not parse the configuration") from None
            for key, value in document.items():
                values = [printed(item) for item in (value if isinstance(value, list) else [value])]
                merged[key.rstrip("+")] = merged.get(key[:-1], []) + values if key.endswith("+") else values
        return [(key, value) for key, values in merged.items() for value in values]


def printed(value):
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value).strip()


def parse_flags(words):
    words = list(words)
    while words:
        key, equals, value = words.pop(0).lstrip("-").partition("=")
        yield key, value if equals else "true" if key in SWITCHES else words.pop(0)
