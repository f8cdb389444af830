---
argument_specs:
  main:
    short_description: Rotate a token or the encryption key, or renew the certificates, of a k3s or RKE2 cluster
    description:
      - Run it on all of one cluster's servers and agents in a single play, as root, with the linear strategy and no C(serial).
      - It refuses before any change if the cluster is not whole and healthy. A run that was cut short can be run again.
    options:
      k3stoken_rotate:
        description:
          - What to replace. V(server) is the server token, and V(agent) sets or changes the separate agent token.
          - V(certificates) renews every node's leaf certificates, and leaves the tokens and the CAs as they are.
          - V(encryption-key) replaces the key that encrypts Secrets, and writes every Secret again.
        type: str
        choices: [server, agent, certificates, encryption-key]
        default: server
      k3stoken_expiring_within:
        description: With O(k3stoken_rotate=certificates), renew only the nodes with a certificate that expires this soon, such as V(90d).
        type: str
      k3stoken_kubeconfig_dest:
        description: With O(k3stoken_rotate=certificates), the file on the controller to which the admin kubeconfig is written.
        type: path
      k3stoken_remove_agent_token:
        description: With O(k3stoken_rotate=agent), remove it instead. Agents that hold it then get the server token.
        type: bool
        default: false
      k3stoken_new_token:
        description:
          - The token to reach, as a password, a whole K10 token of this cluster, or the fingerprint of one in the keyring.
          - Generated if left out.
        type: raw
      k3stoken_max_age:
        description: Rotate only if the token is older than this, such as V(90d).
        type: str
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
      k3stoken_agent_batch:
        description: How many agents restart at a time, as a count or a percentage.
        type: str
        default: 25%
      k3stoken_restart_agents:
        description: Whether agents restart after their token is rewritten.
        type: bool
        default: true
      k3stoken_hand_over:
        description: Whether etcd's leader hands over before it restarts.
        type: bool
        default: true
      k3stoken_take_over:
        description: The id of a dead run whose cluster lock this one may take.
        type: str
      k3stoken_timeout:
        description: The seconds that a node gets to come back after its restart.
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
