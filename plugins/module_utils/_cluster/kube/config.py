"""Find, merge and read kubeconfigs as kubectl does."""

from __future__ import annotations

import base64
import os
import typing as t

from ..._distribution import DISTRIBUTIONS
from ..._errors import InputError
from ..._tokens.text import decode_text, read_file
from ..._urls import url_of
from .plain_yaml import read_plain

FILE_LIMIT = 8 * 1024 * 1024
_SERVICE_ACCOUNT = "var/run/secrets/kubernetes.io/serviceaccount"


class KubeOptions(t.NamedTuple):
    """kubectl's flags. Each overrides the kubeconfig."""

    kubeconfig: str | None = None
    kubeconfig_content: str | None = None
    context: str | None = None
    cluster: str | None = None
    user: str | None = None
    host: str | None = None
    api_key: str | None = None
    username: str | None = None
    password: str | None = None
    validate_certs: bool | None = None
    ca_cert: str | None = None
    client_cert: str | None = None
    client_key: str | None = None
    tls_server_name: str | None = None
    proxy: str | None = None
    no_proxy: str | None = None
    impersonate_user: str | None = None
    impersonate_groups: t.Sequence[str] | None = None
    persist_config: bool = True
    timeout: float = 30.0
    root: str = "/"

    def __repr__(self) -> str:
        return "KubeOptions()"

    @classmethod
    def among(cls, values: t.Mapping[str, t.Any]) -> KubeOptions:
        return cls(**{name: values[name] for name in cls._fields if values.get(name) is not None})


class Section:
    """A cluster or a user, with the file that it came from."""

    def __init__(self, values: object = None, path: str | None = None, name: str = "") -> None:
        self.values: dict[str, t.Any] = dict(values) if isinstance(values, dict) else {}
        self.path = path
        self.name = name

    def get(self, key: str, kind: type[t.Any] = str) -> t.Any:
        value = self.values.get(key)
        value = str(value) if kind is str and isinstance(value, (int, float)) else value
        if value is not None and not isinstance(value, kind):
            raise self.error(f"{key} has the wrong type")
        return value.strip() or None if isinstance(value, str) else value

    def within(self, key: str) -> Section:
        return Section(self.get(key, dict), self.path, self.name)

    def file(self, key: str) -> str | None:
        """Relative to the kubeconfig that names it."""
        path = self.get(key)
        return os.path.join(os.path.dirname(self.path or ""), path) if path else None

    def pem(self, key: str) -> bytes | None:
        encoded, path = self.get(f"{key}-data"), self.file(key)
        if not encoded:
            return decode_text(read_file(path, FILE_LIMIT), path).encode() if path else None
        try:
            return base64.b64decode(encoded)
        except ValueError:
            raise self.error(f"{key}-data is not base64") from None

    def override(self, values: t.Mapping[str, object]) -> None:
        for key, value in values.items():
            if value is not None:
                self.values[key] = value
                self.values.pop(f"{key}-data", None)

    def error(self, problem: str) -> InputError:
        return InputError(f"In {self.path or 'the kubeconfig'}, {problem}", "Correct the kubeconfig.")


def select(options: KubeOptions, environment: t.Mapping[str, str]) -> tuple[Section, Section]:
    """The cluster and the user to work with."""
    documents = _documents(options, environment)
    if documents:
        cluster, user = _in_context(documents, options)
    else:
        cluster, user = (
            (Section(), Section()) if options.host else _in_cluster(options.root, environment) or _own(options)
        )
    if options.ca_cert or options.validate_certs is False:
        cluster.override({"certificate-authority": "", "insecure-skip-tls-verify": False})
    if options.api_key or options.username:
        user.override({"token": "", "tokenFile": "", "username": "", "exec": {}, "auth-provider": {}})

    def absolute(path: str | None) -> str | None:
        return path and os.path.abspath(path)

    cluster.override(
        {
            "server": options.host,
            "certificate-authority": absolute(options.ca_cert),
            "insecure-skip-tls-verify": None if options.validate_certs is None else not options.validate_certs,
            "tls-server-name": options.tls_server_name,
            "proxy-url": options.proxy,
        }
    )
    user.override(
        {
            "token": options.api_key,
            "username": options.username,
            "password": options.password,
            "client-certificate": absolute(options.client_cert),
            "client-key": absolute(options.client_key),
            "as": options.impersonate_user,
            "as-groups": list(options.impersonate_groups or ()) or None,
        }
    )
    if not cluster.get("server"):
        raise cluster.error("the cluster has no server")
    return cluster, user


def read_document(path: str) -> Section:
    return parse_document(decode_text(read_file(path, FILE_LIMIT), path), os.path.abspath(path))


def parse_document(text: str, path: str | None) -> Section:
    lines = [line.rstrip().replace("\t", " ") for line in text.rstrip("\x1a").splitlines()]
    if plain := read_plain(lines):
        return Section(plain, path)
    try:
        import yaml
    except ImportError:
        raise InputError("This Python has no PyYAML to read a kubeconfig with", "Install PyYAML.") from None
    try:
        # The C loader would overflow its stack on deep nesting, where this one raises an error.
        document = yaml.safe_load("\n".join(lines))
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)  # The library's own message would quote secrets.
        raise Section(path=path).error(f"line {mark.line + 1 if mark else 1} is not valid YAML") from None
    if document is not None and not isinstance(document, dict):
        raise Section(path=path).error("there is no mapping of clusters, users and contexts")
    return Section(document, path)


def _documents(options: KubeOptions, environment: t.Mapping[str, str]) -> list[Section]:
    if options.kubeconfig_content:
        return [parse_document(options.kubeconfig_content, None)]
    if options.kubeconfig and os.pathsep not in options.kubeconfig:
        return [read_document(os.path.expanduser(options.kubeconfig))]
    listed = options.kubeconfig or environment.get("KUBECONFIG")
    if not options.kubeconfig and options.host and (options.api_key or options.username or options.client_cert):
        return []
    home = environment.get("HOME")
    paths = listed.split(os.pathsep) if listed else [os.path.join(home, ".kube/config")] if home else []
    documents = [read_document(path) for path in paths if os.path.exists(path)]
    if listed and not documents:  # Falling back could mean another cluster.
        raise InputError(f"No kubeconfig exists at {listed}", "Correct KUBECONFIG, or unset it.")
    return documents


def _in_context(documents: list[Section], options: KubeOptions) -> tuple[Section, Section]:
    """In a list of files, the first to set a thing wins."""

    def named(kind: str, name: str | None) -> Section:
        for document in documents if name else []:
            for entry in document.get(f"{kind}s", list) or []:
                if Section(entry).get("name") == name:
                    return Section(entry.get(kind), document.path, str(name))
        if name:
            raise documents[0].error(f"there is no {kind} named {name!a}")
        return Section(path=documents[0].path)

    name = options.context or next(filter(None, (document.get("current-context") for document in documents)), None)
    if not (name or options.cluster or options.host):
        raise InputError(f"{documents[0].path or 'The kubeconfig'} has no current context", "Name one with --context.")
    context = named("context", name)
    return named("cluster", options.cluster or context.get("cluster")), named(
        "user", options.user or context.get("user")
    )


def _in_cluster(root: str, environment: t.Mapping[str, str]) -> tuple[Section, Section] | None:
    folder = os.path.join(os.path.abspath(root), _SERVICE_ACCOUNT)
    host, port = environment.get("KUBERNETES_SERVICE_HOST"), environment.get("KUBERNETES_SERVICE_PORT", "")
    if not host or not port.isdecimal() or not os.path.exists(f"{folder}/token"):
        return None
    cluster = {"server": url_of(host, int(port)), "certificate-authority": f"{folder}/ca.crt"}
    return Section(cluster), Section({"tokenFile": f"{folder}/token"})


def _own(options: KubeOptions) -> tuple[Section, Section]:
    paths = [os.path.join(options.root, each.kubeconfig.lstrip("/")) for each in DISTRIBUTIONS.values()]
    for path in paths:
        folder = os.path.dirname(path)
        if os.path.exists(path) or (os.path.isdir(folder) and not os.access(folder, os.X_OK)):
            return _in_context([read_document(path)], options)
    raise InputError(
        f"There is no kubeconfig at ~/.kube/config, {' or '.join(paths)}", "Name one with --kubeconfig or KUBECONFIG."
    )
