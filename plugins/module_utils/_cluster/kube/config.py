"""Which cluster and user kubectl would take.

The kubernetes client knows no flags and checks nothing. Of several files, it takes the last one's current-context
where kubectl takes the first, and so reaches another cluster.
"""

from __future__ import annotations

import contextlib
import os
import typing as t

from ..._distribution import DISTRIBUTIONS
from ..._errors import InputError
from ..._tokens.text_files import decode_text, read_file
from ..._urls import url_of
from ..kubectl_yaml import load_yaml
from ..yaml_section import FILE_LIMIT, Section

_SERVICE_ACCOUNT = "var/run/secrets/kubernetes.io/serviceaccount"
_CA, _INSECURE = "certificate-authority", "insecure-skip-tls-verify"

Warn = t.Callable[[str], None]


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
    impersonate_uid: str | None = None
    impersonate_extra: t.Mapping[str, t.Sequence[str]] | None = None
    data_dir: str | None = None  # This, even empty, and a root both ask for the cluster of the server here.
    host_stands_alone: bool = True  # With credentials, it needs no kubeconfig: so in kubernetes.core, not in kubectl.

    def __repr__(self) -> str:
        return "KubeOptions()"

    @classmethod
    def among(cls, values: t.Mapping[str, t.Any]) -> KubeOptions:
        return cls(**{name: values[name] for name in cls._fields if values.get(name) is not None})


def read_document(path: str | None, text: str = "") -> Section:
    text = decode_text(read_file(path, FILE_LIMIT), path) if path else text
    values = load_yaml(text, path or "the kubeconfig")
    if values is not None and not isinstance(values, dict):
        raise Section(path=path).error("there is no mapping of clusters, users and contexts")
    return Section(values, path and os.path.abspath(path))


def select(options: KubeOptions, environment: t.Mapping[str, str], warn: Warn) -> tuple[Section, Section]:
    """The cluster and the user to work with."""
    cluster, user = _find(options, environment, warn)
    if options.ca_cert or options.validate_certs is False:
        cluster.drop(_CA, _INSECURE)
    if options.host:
        cluster.drop("tls-server-name")
    if options.api_key or options.username:
        user.drop("token", "tokenFile", *(("username", "password") if options.api_key else ()))
    extra = {**user.within("as-user-extra").values, **(options.impersonate_extra or {})}
    for section, key, value in (
        (cluster, "server", options.host),
        (cluster, _CA, options.ca_cert and os.path.abspath(options.ca_cert)),
        (cluster, _INSECURE, None if options.validate_certs is None else not options.validate_certs),
        (cluster, "tls-server-name", options.tls_server_name),
        (cluster, "proxy-url", options.proxy),
        (user, "token", options.api_key),
        (user, "username", options.username),
        (user, "password", options.password),
        (user, "client-certificate", options.client_cert and os.path.abspath(options.client_cert)),
        (user, "client-key", options.client_key and os.path.abspath(options.client_key)),
        (user, "as", options.impersonate_user),
        (user, "as-uid", options.impersonate_uid),
        (user, "as-groups", list(options.impersonate_groups or ())),
        (user, "as-user-extra", extra),
    ):
        if value or value is False:
            section.drop(key)
            section.values[key] = value
    if not cluster.get("server"):
        raise cluster.error("the cluster has no server")
    if cluster.get(_INSECURE, bool) and cluster.pem(_CA):
        raise InputError(f"A CA is given together with {_INSECURE}", "Remove one: with the CA, the server is checked.")
    return cluster, user


def _find(options: KubeOptions, environment: t.Mapping[str, str], warn: Warn) -> tuple[Section, Section]:
    given, named = options.kubeconfig, options.context or options.cluster
    if options.kubeconfig_content:
        return _in_context([read_document(None, options.kubeconfig_content)], options)
    if given and (os.pathsep not in given or os.path.exists(given)):
        return _in_context([read_document(os.path.expanduser(given))], options)
    if options.host_stands_alone and options.host and _has_login(options) and not (given or named):
        return Section(), Section()
    listed, home = given or environment.get("KUBECONFIG"), environment.get("HOME")
    paths = listed.split(os.pathsep) if listed else [os.path.join(home, ".kube/config")] if home else []
    wants_own, own = options.data_dir is not None or options.root != "/", _own_kubeconfig(options)
    if wants_own and own and not (listed or named or options.host):  # The order of `k3s token`.
        paths = [own]
    documents = [read_document(path) for path in paths if os.path.exists(path)]
    if named or options.host:
        return _in_context(documents or ([read_document(own)] if own and not (listed or options.host) else []), options)
    if not any(document.get("current-context") for document in documents):
        if listed and not documents:  # Falling back could mean another cluster.
            raise InputError(f"No kubeconfig exists at {listed}", "Correct KUBECONFIG, or unset it.")
        return _in_pod(options, environment) or _in_context(documents or ([read_document(own)] if own else []), options)
    cluster, user = _in_context(documents, options)
    if (wants_own or (own and not listed)) and not _is_own(cluster, own):
        if options.data_dir and not listed and os.path.isdir(os.path.join(options.data_dir, "server")):
            raise InputError(f"The server of {options.data_dir} has no kubeconfig", "Name one with --kubeconfig.")
        warn(f"This goes to the cluster in {cluster.path}, not to a server's here. --kubeconfig says which to use.")
    return cluster, user


def _has_login(options: KubeOptions) -> bool:
    return bool(options.api_key or options.username or options.client_cert)


def _in_context(documents: list[Section], options: KubeOptions) -> tuple[Section, Section]:
    if not (documents or options.host):
        raise InputError(
            "There is no kubeconfig in ~/.kube or /etc/rancher", "Name one with --kubeconfig or KUBECONFIG."
        )
    first, merged = documents[0] if documents else Section(), {}
    for document in reversed(documents):  # The first to set a thing wins.
        if document.get("kind") not in (None, "Config") or document.get("apiVersion") not in (None, "v1"):
            raise document.error("the kind is not Config of apiVersion v1")
        for kind in ("context", "cluster", "user"):
            entries = {(kind, each.get("name")): each.within(kind) for each in document.each(f"{kind}s")}
            if len(entries) < len(document.get(f"{kind}s", list) or []):
                raise document.error(f"two {kind}s have the same name")
            merged.update(entries)

    def named(kind: str, name: str | None, *, needed: object = True) -> Section:
        if name and needed and (kind, name) not in merged:
            raise first.error(f"there is no {kind} named {name!a}")
        found = merged.get((kind, name), Section(path=first.path))
        return Section(found.values, found.path, name or "")

    name = options.context or next(filter(None, (document.get("current-context") for document in documents)), None)
    if not (name or options.cluster or options.host):
        raise InputError(f"{first.path or 'The kubeconfig'} has no current context", "Name one with --context.")
    context = named("context", name)
    return (
        named("cluster", options.cluster or context.get("cluster"), needed=options.cluster or not options.host),
        named("user", options.user or context.get("user"), needed=options.user or not _has_login(options)),
    )


def _in_pod(options: KubeOptions, environment: t.Mapping[str, str]) -> tuple[Section, Section] | None:
    """A plain token, so it takes the short path: the client's loader would only name the same two files."""
    folder = os.path.join(os.path.abspath(options.root), _SERVICE_ACCOUNT)
    host, port = environment.get("KUBERNETES_SERVICE_HOST"), environment.get("KUBERNETES_SERVICE_PORT", "")
    if not host or not port.isdecimal() or not os.path.exists(f"{folder}/token"):
        return None
    cluster = {"server": url_of(host, int(port[:9])), _CA: f"{folder}/ca.crt"}
    return Section(cluster), Section({"tokenFile": f"{folder}/token"})


def _own_kubeconfig(options: KubeOptions) -> str | None:
    """What k3s or RKE2 wrote. A data directory in its usual place shows which of them, and under which root."""
    folder = os.path.abspath(options.data_dir or "/")
    matching = [(folder.removesuffix(d.data_dir), d) for d in DISTRIBUTIONS.values() if folder.endswith(d.data_dir)]
    for root, distribution in matching or [("", each) for each in DISTRIBUTIONS.values()]:
        path = os.path.join(root or options.root, distribution.kubeconfig.lstrip("/"))
        parent = os.path.dirname(path)
        if os.path.exists(path) or (os.path.isdir(parent) and not os.access(parent, os.X_OK)):
            return path
    return None


def _is_own(cluster: Section, own: str | None) -> bool:
    with contextlib.suppress(InputError):
        return bool(own) and _in_context([read_document(own)], KubeOptions())[0].pem(_CA) == cluster.pem(_CA)
    return True  # Whoever may not read it cannot mean it.
