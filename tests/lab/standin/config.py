"""Flags, config files, variables and token files, read once and in k3s's order."""

import socket

from .process import Fatal

ALIASES = {"t": "token", "s": "server", "d": "data-dir", "c": "config"}
SWITCHES = {"cluster-init", "disable-agent", "disable-etcd", "disable-apiserver", "secrets-encryption", "save"}
VARIABLES = {
    "token": "TOKEN",
    "token-file": "TOKEN_FILE",
    "agent-token": "AGENT_TOKEN",
    "agent-token-file": "AGENT_TOKEN_FILE",
    "server": "URL",
    "data-dir": "DATA_DIR",
    "node-name": "NODE_NAME",
    "datastore-endpoint": "DATASTORE_ENDPOINT",
}
SECRET_FLAGS = {"token", "agent-token", "datastore-endpoint"}


class Config:
    def __init__(self, host, arguments, environment):
        self.host = host
        self.command = arguments[0] if arguments else ""
        self.prefix = f"{host.name.upper()}_"
        self.environment = {key: value for key, value in environment.items() if key.startswith(self.prefix)}
        flags = list(parse_flags(arguments[1:]))
        named = next((value for key, value in flags if key in ("c", "config")), None)
        path = self.environment.get(f"{self.prefix}CONFIG_FILE") or named or f"/etc/rancher/{host.name}/config.yaml"
        self.flags = self._from_files(path) + flags
        keys = {key for key, _ in self.flags}
        for short, long in ALIASES.items():
            if {short, long} <= keys:
                raise Fatal(f"Cannot use two forms of the same flag: {short} {long}")
        if self.command == "agent" and host.name == "k3s" and keys & {"agent-token", "cluster-cidr", "tls-san"}:
            raise Fatal("flag provided but not defined")
        self.data_dir = self.get("data-dir") or f"/var/lib/rancher/{host.name}"
        self.server_dir = f"{self.data_dir}/server"
        self.node_name = (self.get("node-name") or socket.gethostname()).lower()
        self.token = self._secret("token")
        self.agent_token = self._secret("agent-token")

    def all(self, name):
        values = [value for key, value in self.flags if ALIASES.get(key, key) == name]
        variable = self.environment.get(self.prefix + VARIABLES.get(name, "?"))
        return values or ([variable] if variable else [])

    def get(self, name, default=""):
        return [default, *self.all(name)][-1]

    def on(self, name):
        return self.get(name) == "true"

    @property
    def address(self):
        return self.get("node-ip") or self.get("bind-address") or socket.gethostbyname(socket.gethostname())

    def masked_arguments(self):
        # k3s does not mask the short spelling.
        pairs = ((f"--{key}", "********" if key in SECRET_FLAGS else value) for key, value in self.flags if key != "t")
        return [self.command, *(word for pair in pairs for word in pair)] + [
            f"-t={v}" for k, v in self.flags if k == "t"
        ]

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
