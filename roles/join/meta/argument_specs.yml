---
argument_specs:
  main:
    short_description: Join the hosts of an inventory to a k3s or RKE2 cluster
    description:
      - At least one host of the server group must be a running server. It need not be in the play.
      - Each agent gets a short-lived bootstrap token of its own, which is revoked afterwards.
    options:
      k3stoken_server_group:
        description: The group of servers. By default one that installers use, such as C(server) or C(masters).
        type: str
      k3stoken_agent_group:
        description: The group of agents. By default one that installers use, such as C(agent) or C(workers).
        type: str
      k3stoken_server_url:
        description: The URL, host or address to join through, such as a load balancer. By default a server's own.
        type: str
      k3stoken_agent_credential:
        description: What agents join with. V(agent-token) needs a cluster that has a separate one.
        type: str
        choices: [bootstrap, agent-token]
        default: bootstrap
      k3stoken_token_ttl:
        description: How long a bootstrap token would live if the run were killed. It must outlast all agents' joins.
        type: str
        default: 30m
      k3stoken_install:
        description: Where a host without k3s gets the cluster's version.
        type: str
        choices: [script, file, server]
        default: script
      k3stoken_install_script_url:
        description: The install script, in place of the official one.
        type: str
      k3stoken_binary:
        description: Per host, the file on the controller for O(k3stoken_install=file).
        type: path
      k3stoken_binary_sha256:
        description: Per host, the checksum that this file must have.
        type: str
      k3stoken_replace_nodes:
        description: Let a reinstalled host replace the Node and the etcd member of its name, unless those are alive.
        type: bool
        default: false
      k3stoken_settings_from:
        description: The server whose settings and files a new server inherits. By default all, which must then agree.
        type: str
      k3stoken_take_over:
        description: The id of a dead run whose cluster lock this one may take.
        type: str
      k3stoken_node_name:
        description: Per host, the Node's name, in place of the host name.
        type: str
      k3stoken_labels:
        description: Per host, the Node's labels.
        type: dict
      k3stoken_taints:
        description: Per host, the Node's taints, each as C(key=value:effect).
        type: list
        elements: str
      k3stoken_config:
        description: Per host, further k3s settings, named as in C(config.yaml). They replace inherited ones, or with a C(+) add to them.
        type: dict
      k3stoken_secret_config:
        description: Like O(k3stoken_config), for values that must stay out of logs.
        type: dict
      k3stoken_wait_ready:
        description: Whether to wait for each Node to be Ready.
        type: bool
        default: true
      k3stoken_timeout:
        description: The seconds that a service gets to come up, and then its Node to be Ready.
        type: float
        default: 300
      k3stoken_settle:
        description: The seconds for which the service must stay up.
        type: float
        default: 3
      k3stoken_service:
        description: Per host, the service to work on where there are several.
        type: str
      k3stoken_root:
        description: Per host, the folder that holds the node's files, if that is not C(/).
        type: path
