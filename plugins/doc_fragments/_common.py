"""Options that the modules share."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  root:
    description:
      - The folder that holds the host's files, if that is not C(/). Paths are reported without it.
      - Services are still controlled with the C(systemctl) or C(rc-service) on E(PATH).
    type: path
    default: /
  lent_yaml:
    description: Set by the action plugin. The controller's PyYAML, for a host that has none.
    type: str
requirements:
  - Python 3.9 or later on the host, and nothing else
"""

    NODE = r"""
options:
  service:
    description: The service to work on. Needed only on a host that has more than one k3s or RKE2 service.
    type: str
"""

    STEP = r"""
options:
  step:
    description: A part of a fleet's plan, whose form may change. The collection's roles now use a private module.
    type: dict
  passwords:
    description: The secrets that O(step) needs.
    type: dict
"""

    KUBE = r"""
options:
  kubeconfig:
    description:
      - The path of a kubeconfig on the host, several paths joined by C(:), or a kubeconfig as a dictionary.
      - By default the first of E(KUBECONFIG), C(~/.kube/config), a pod's service account, and k3s's or RKE2's own.
      - With O(root), k3s's or RKE2's own under that folder comes before C(~/.kube/config).
    type: raw
  kubeconfig_content:
    description: The text of a kubeconfig.
    type: str
  context:
    description: The context to use, in place of the current one.
    type: str
  host:
    description: The URL of the API server. With credentials beside it and no O(context), no default kubeconfig is read.
    type: str
  api_key:
    description: A bearer token.
    type: str
  username:
    description: The user for basic authentication.
    type: str
  password:
    description: The password for basic authentication.
    type: str
  validate_certs:
    description: Whether to check the API server's certificate. It is checked unless the kubeconfig says otherwise.
    type: bool
    aliases: [verify_ssl]
  ca_cert:
    description: The file with the CA to check it against.
    type: path
    aliases: [ssl_ca_cert]
  client_cert:
    description: The file with a client certificate.
    type: path
    aliases: [cert_file]
  client_key:
    description: The file with its key.
    type: path
    aliases: [key_file]
  proxy:
    description: The URL of a proxy, with any user and password in it. This needs the C(kubernetes) package on the host.
    type: str
  no_proxy:
    description: The hosts, domains and networks to reach without a proxy, joined by commas.
    type: str
  persist_config:
    description: Whether to save a refreshed OIDC token in the kubeconfig, as kubectl does.
    type: bool
    default: true
  impersonate_user:
    description: The user to act as.
    type: str
  impersonate_groups:
    description: The groups to act as.
    type: list
    elements: str
notes:
  - The options that kubernetes.core also has can be set by the same C(K8S_AUTH_*) variables.
  - The action group C(group/k3stoken.fleet.kube) sets them for both token modules at once.
"""
