---
- name: Note what each host is to be
  ansible.builtin.set_fact:
    __k3stoken_wish:
      role: "{{ 'server' if k3stoken_server_group in group_names else 'agent' }}"
      config: "{{ k3stoken_config | default({}) }}"
      binary: "{{ k3stoken_binary | default('') }}"
      checksum: "{{ k3stoken_binary_sha256 | default('') }}"
      server_url: "{{ k3stoken_server_url | default('') }}"
  when: k3stoken_server_group in group_names or k3stoken_agent_group in group_names

- name: Survey
  k3stoken.fleet.k3s_join:
    root: "{{ k3stoken_root | default(omit) }}"
    service: "{{ k3stoken_service | default(omit) }}"
    node_name: "{{ k3stoken_node_name | default(omit) }}"
    labels: "{{ k3stoken_labels | default(omit) }}"
    taints: "{{ k3stoken_taints | default(omit) }}"
    config: "{{ k3stoken_config | default(omit) }}"
    step: {name: look}
  register: __k3stoken_look
  failed_when: false  # It is named at the end, and holds no other host back.
  when: __k3stoken_wish is defined

- name: List the node names
  k3stoken.fleet._join_plan:
  register: __k3stoken_names
  run_once: true

# By delegation, since --limit may have left the servers out of the play.
- name: Ask the first healthy server about the cluster
  k3stoken.fleet.k3s_join:
    root: "{{ __k3stoken_item_root }}"
    service: "{{ __k3stoken_item_service }}"
    step: {name: cluster, nodes: "{{ __k3stoken_names.names }}"}
  loop: "{{ __k3stoken_servers }}"
  delegate_to: "{{ item }}"
  register: __k3stoken_answers
  when: __k3stoken_answers.cluster is not defined and not __k3stoken_answers.skipped | default(false)
  failed_when: false
  ignore_unreachable: true
  ignore_errors: true  # Without it, run_once ends the play even at an unreachable host that is ignored.
  run_once: true

- name: Pick that server
  k3stoken.fleet._join_plan:
    answers: "{{ __k3stoken_answers.results | default([]) }}"
  register: __k3stoken_cluster
  run_once: true

- name: Compare the node password with the cluster's
  k3stoken.fleet.k3s_join:
    root: "{{ k3stoken_root | default(omit) }}"
    step: {name: match, hash: "{{ __k3stoken_known.password_hash }}"}
  register: __k3stoken_match
  vars:
    __k3stoken_known: "{{ __k3stoken_cluster.cluster.nodes[__k3stoken_look.host.node_name] }}"
  when:
    - __k3stoken_look.host.has_node_password | default(false)
    - __k3stoken_known.password_hash is truthy
    - not (__k3stoken_look.host.running and __k3stoken_known.exists)

- name: Look at the servers outside this run, for a binary to copy
  k3stoken.fleet.k3s_join:
    root: "{{ __k3stoken_item_root }}"
    service: "{{ __k3stoken_item_service }}"
    step: {name: look}
  loop: "{{ __k3stoken_servers | difference(ansible_play_hosts_all) if k3stoken_install == 'server' else [] }}"
  delegate_to: "{{ item }}"
  register: __k3stoken_outside
  failed_when: false
  ignore_unreachable: true
  ignore_errors: true  # Without it, run_once ends the play even at an unreachable host that is ignored.
  run_once: true

- name: Plan
  k3stoken.fleet._join_plan:
    answers: "{{ __k3stoken_answers.results }}"
    outside: "{{ __k3stoken_outside.results | default([]) }}"
    install: "{{ k3stoken_install }}"
    agent_credential: "{{ k3stoken_agent_credential }}"
    replace: "{{ k3stoken_replace_nodes }}"
  register: __k3stoken
  run_once: true
