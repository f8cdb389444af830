---
argument_specs:
  main:
    short_description: Audit the tokens of a k3s or RKE2 cluster
    description:
      - Read-only. Run it on all of one cluster's servers and agents in a single play, as root.
      - Afterwards, C(k3stoken_audit.report) holds the report.
    options:
      k3stoken_audit_file:
        description: A file on the controller for the report. One that ends in C(.json) or C(.html) gets that format.
        type: path
      k3stoken_audit_max_age:
        description: A token is old after this.
        type: str
        default: 365d
      k3stoken_fail_on:
        description: Fail if a finding is this grave, or more.
        type: str
        choices: [low, medium, high, critical]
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
