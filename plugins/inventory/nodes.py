# Copyright (c) the k3stoken authors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: nodes
short_description: The Nodes of a k3s or RKE2 cluster, as hosts
version_added: 0.2.0
author: k3stoken authors (!UNKNOWN)
description:
  - Makes a host of each Node. Those with the role control-plane, etcd or master are in the group C(server), and the
    others in C(agent). The collection's playbooks run on both.
  - Each host has C(ansible_host), and C(k3stoken_node) with the keys C(name), C(roles), C(ready), C(addresses),
    C(labels), C(annotations) and C(info). Nothing that comes from a Node is taken for a template.
  - The name of the inventory file ends in C(.yml) or C(.yaml). The user needs the right to list Nodes.
extends_documentation_fragment:
  - ansible.builtin.constructed
  - k3stoken.fleet._common.kube
options:
  plugin:
    description: The name of this plugin.
    type: str
    required: true
    choices: [k3stoken.fleet.nodes]
  address_types:
    description:
      - Which of a Node's addresses becomes C(ansible_host), in order of preference.
      - A Node that has none of them is reached by its name, with a warning.
    type: list
    elements: str
    choices: [InternalIP, ExternalIP, InternalDNS, ExternalDNS, Hostname]
    default: [InternalIP, ExternalIP, InternalDNS, ExternalDNS, Hostname]
  kubeconfig:
    env: [name: K8S_AUTH_KUBECONFIG]
  context:
    env: [name: K8S_AUTH_CONTEXT]
  host:
    env: [name: K8S_AUTH_HOST]
  api_key:
    env: [name: K8S_AUTH_API_KEY]
  username:
    env: [name: K8S_AUTH_USERNAME]
  password:
    env: [name: K8S_AUTH_PASSWORD]
  validate_certs:
    env: [name: K8S_AUTH_VERIFY_SSL, name: K8S_AUTH_VALIDATE_CERTS]
  ca_cert:
    env: [name: K8S_AUTH_SSL_CA_CERT, name: K8S_AUTH_CA_CERT]
  client_cert:
    env: [name: K8S_AUTH_CERT_FILE, name: K8S_AUTH_CLIENT_CERT]
  client_key:
    env: [name: K8S_AUTH_KEY_FILE, name: K8S_AUTH_CLIENT_KEY]
  proxy:
    env: [name: K8S_AUTH_PROXY]
  no_proxy:
    env: [name: K8S_AUTH_NO_PROXY]
  persist_config:
    env: [name: K8S_AUTH_PERSIST_CONFIG]
  impersonate_user:
    env: [name: K8S_AUTH_IMPERSONATE_USER]
  impersonate_groups:
    env: [name: K8S_AUTH_IMPERSONATE_GROUPS]
"""

EXAMPLES = r"""
---
# The cluster that kubectl reaches.
plugin: k3stoken.fleet.nodes

---
# Another one, from outside its network, with a group for each zone.
plugin: k3stoken.fleet.nodes
context: production
address_types: [ExternalIP, InternalIP]
compose:
  ansible_user: k3stoken_node.labels['example.com/login'] | default('admin')
groups:
  not_ready: not k3stoken_node.ready
keyed_groups:
  - key: k3stoken_node.labels['topology.kubernetes.io/zone']
    prefix: zone
"""

import difflib
import json
import os
import typing as t

from ansible import template
from ansible.errors import AnsibleParserError
from ansible.plugins.inventory import BaseInventoryPlugin, Constructable

from ..module_utils._clock import Clock
from ..module_utils._cluster.inventory_hosts import GROUPS, NodeHost, node_hosts
from ..module_utils._cluster.kube.config import KubeOptions
from ..module_utils._cluster.kube.connect import Connection
from ..module_utils._errors import InputError, K3sTokenError
from ..plugin_utils._local_commands import run_plugin

_ALIASES = ("verify_ssl", "ssl_ca_cert", "cert_file", "key_file")


class InventoryModule(BaseInventoryPlugin, Constructable):  # type: ignore[misc]
    NAME = "k3stoken.fleet.nodes"

    def verify_file(self, path: str) -> bool:
        return bool(super().verify_file(path)) and path.endswith((".yml", ".yaml"))

    def parse(self, inventory: t.Any, loader: t.Any, path: str, cache: bool = True) -> None:
        super().parse(inventory, loader, path, cache)
        written = self._read_config_data(path)
        options = self.get_options()
        try:
            _refuse_unknown(written, [*options, *_ALIASES])
            connection = Connection(_kube_options(options), os.environ, run_plugin, Clock(), warn=self.display.warning)
            found = node_hosts(connection, options["address_types"])
        except K3sTokenError as error:
            raise AnsibleParserError(str(error)) from None
        for warning in found.warnings:
            self.display.warning(warning)
        for group in GROUPS:
            inventory.add_group(group)
        try:
            for host in found.hosts:
                self._add(host, options)
        except Exception:
            # Ansible would go on with the hosts so far, as if they were the whole cluster.
            for host in found.hosts:
                if host.name in inventory.hosts:
                    inventory.remove_host(inventory.hosts[host.name])
            raise

    def _add(self, host: NodeHost, options: t.Mapping[str, t.Any]) -> None:
        variables, strict = _as_text(host.variables), options["strict"]
        self._populate_host_vars([host.name], variables, host.group)
        self._set_composite_vars(options["compose"], variables, host.name, strict)
        self._add_host_to_composed_groups(options["groups"], variables, host.name, strict)
        self._add_host_to_keyed_groups(options["keyed_groups"], variables, host.name, strict)


def _refuse_unknown(written: t.Iterable[object], known: t.Sequence[str]) -> None:
    """With a misspelt `context`, the hosts would be another cluster's."""
    for name in map(str, written):
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            advice = f"Did you mean {close[0]}?" if close else "See `ansible-doc -t inventory k3stoken.fleet.nodes`."
            raise InputError(f"{name} is not an option", advice)


def _kube_options(options: t.Mapping[str, t.Any]) -> KubeOptions:
    """Without Ansible's own types. A vault's value is decrypted as it becomes text."""
    values = json.loads(json.dumps({name: options.get(name) for name in KubeOptions._fields}, default=str))
    if isinstance(values["kubeconfig"], dict):
        values["kubeconfig_content"] = json.dumps(values.pop("kubeconfig"))
    elif not isinstance(values["kubeconfig"], (str, type(None))):
        raise InputError("kubeconfig is neither a path nor a dictionary", "Join several paths with `:`.")
    return KubeOptions.among(values)


def _as_text(variables: dict[str, t.Any]) -> t.Any:
    if hasattr(template, "trust_as_template"):  # From ansible-core 2.19, only trusted text is a template.
        return variables
    from ansible.utils.unsafe_proxy import wrap_var

    return wrap_var(variables)
