---
argument_specs:
  main:
    short_description: Restore a k3s or RKE2 cluster from a snapshot, whichever token that needs
    version_added: 0.2.0
    description:
      - No server need be running, and a fresh host needs only the binary. What is replaced is kept.
      - Run it on all of one cluster's servers and agents in a single play, as root, with the linear strategy and no C(serial).
    options:
      k3stoken_snapshot:
        description: A name or a whole path on any server, a name in the cluster's S3 bucket, or V(latest).
        type: str
      k3stoken_snapshot_src:
        description: A snapshot on the controller, in place of O(k3stoken_snapshot).
        type: path
      k3stoken_snapshot_token:
        description: The server token of the snapshot's time. Needed only where no server's keyring has it.
        type: raw
      k3stoken_keep_snapshot_token:
        description: Whether to stay on the snapshot's tokens, and not return to the current ones.
        type: bool
        default: false
      k3stoken_confirm:
        description: Without it, the plan is printed and the run fails.
        type: bool
        default: false
      k3stoken_restore_again:
        description: Whether to put the snapshot in place although it was the last to be restored, or is half restored.
        type: bool
        default: false
      k3stoken_restart_pods:
        description: Whether to evict the pods that are older than the restore, within their disruption budgets.
        version_added: 0.3.0
        type: bool
        default: false
      k3stoken_server_group:
        description: The group whose fresh hosts become servers. By default one that installers use, such as C(server).
        type: str
      k3stoken_agent_group:
        description: The group whose fresh hosts become agents. By default one that installers use, such as C(agent).
        type: str
      k3stoken_node_name:
        description: Per host that has never started, the Node's name, in place of the host name.
        type: str
      k3stoken_config:
        description: Per host that has never started, further k3s settings, named as in C(config.yaml).
        type: dict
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
      k3stoken_take_over:
        description: The id of a dead run whose cluster lock this one may take.
        type: str
      k3stoken_timeout:
        description: The seconds that the reset may take, and that a node gets to come back.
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
