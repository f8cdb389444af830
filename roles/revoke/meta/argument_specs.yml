---
argument_specs:
  main:
    short_description: Put nodes of a k3s or RKE2 cluster out for good, or recover from a leaked token or kubeconfig
    version_added: 0.2.0
    description:
      - Replaces CAs, ends the tokens that could fetch the new ones, and proves that every server refuses the old credentials.
      - Run it on all of one cluster's servers and agents in a single play, as root, with the linear strategy and no C(serial).
    options:
      k3stoken_revoke:
        description:
          - V(clients) ends every client certificate and bootstrap token, and with O(k3stoken_revoke_nodes) the agent token.
            Every node gets new private keys.
          - V(everything) also replaces both tokens, all five CAs, the service-account key, the IPsec key, the node passwords
            and the key that encrypts Secrets. The API is down once, while the servers restart together.
        type: str
        choices: [clients, everything]
        default: clients
      k3stoken_revoke_nodes:
        description: The names of the Nodes to revoke.
        type: list
        elements: str
        default: []
      k3stoken_confirm:
        description: Without it, the plan is printed and the run fails.
        type: bool
        default: false
      k3stoken_ca_dir:
        description: A folder on the controller with new CAs of your own, laid out as a server's C(tls) folder.
        type: path
      k3stoken_kubeconfig_dest:
        description: A file on the controller to write the new admin kubeconfig to, with mode 0600. One that is there is kept beside it.
        type: path
      k3stoken_restart_pods:
        description: With V(everything), whether to evict the pods that hold a service-account token, within their disruption budgets.
        type: bool
        default: false
      k3stoken_hand_over:
        description: Whether an etcd leader passes its leadership on before it restarts alone.
        type: bool
        default: true
      k3stoken_vault_file:
        description: A vars file or YAML inventory on the controller in which to keep the token, encrypted with the run's vault password.
        type: path
      k3stoken_vault_variable:
        description: The name of the server token in that file.
        type: str
        default: k3stoken_server_token
      k3stoken_vault_agent_variable:
        description: The name of a separate agent token in that file.
        type: str
        default: k3stoken_agent_token
      k3stoken_sops_file:
        description: A SOPS file on the controller in which to keep the token. It needs C(sops) 3.11 or later.
        type: path
      k3stoken_sops_variable:
        description: The server token's key in that file, such as V(stringData.token). O(k3stoken_vault_variable) if left out.
        type: str
      k3stoken_sops_agent_variable:
        description: The key of a separate agent token in that file. O(k3stoken_vault_agent_variable) if left out.
        type: str
      k3stoken_store_command:
        description:
          - A program and its arguments, run on the controller with the token on its standard input.
          - Its environment has E(K3STOKEN_STAGE), E(K3STOKEN_ROLE) and E(K3STOKEN_FINGERPRINT).
        type: list
        elements: str
      k3stoken_store_timeout:
        description: The seconds that each run of that command, or of C(sops), may take.
        type: float
        default: 60
      k3stoken_allow_managed:
        description: Go on although Rancher, Harvester or NixOS owns a node and will write the old token back.
        type: bool
        default: false
      k3stoken_take_over:
        description: The id of a dead run whose cluster lock this one may take.
        type: str
      k3stoken_timeout:
        description: The seconds that a node gets to come back.
        type: float
        default: 300
      k3stoken_settle:
        description: The seconds for which it must then stay healthy.
        type: float
        default: 3
      k3stoken_ignore_nodes:
        description: Patterns, such as V(pool-*), for the Nodes that are knowingly outside the run.
        type: list
        elements: str
        default: []
      k3stoken_service:
        description: Per host, the service to work on where there are several.
        type: str
      k3stoken_root:
        description: Per host, the folder that holds the node's files, if that is not C(/).
        type: path
