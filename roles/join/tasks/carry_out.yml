---
- name: Delete the Nodes that are replaced
  k3stoken.fleet.k3s_join:
    root: "{{ __k3stoken_seed_root }}"
    service: "{{ __k3stoken_seed_service }}"
    step: {name: forget, nodes: "{{ __k3stoken.plan.replace }}"}
  when: __k3stoken.plan.replace | length > 0
  delegate_to: "{{ __k3stoken_cluster.seed }}"
  run_once: true

- name: Fetch the cluster's own tokens
  k3stoken.fleet.k3s_join:
    root: "{{ __k3stoken_seed_root }}"
    service: "{{ __k3stoken_seed_service }}"
    step: {name: secrets}
  register: __k3stoken_secrets
  when: __k3stoken.plan.needs_secrets
  delegate_to: "{{ __k3stoken_cluster.seed }}"
  run_once: true
  no_log: true

- name: Copy binaries
  ansible.builtin.include_tasks: binaries.yml
  when: k3stoken_install != 'script'

# No host leaves the play in here, so the tokens are revoked whatever fails. The last task fails those that did not join.
- name: Join
  ignore_errors: true  # noqa: ignore-errors
  ignore_unreachable: true
  module_defaults:
    k3stoken.fleet.k3s_token: &admin
      host: "{{ __k3stoken_cluster.cluster.admin.host }}"
      ca_cert: "{{ __k3stoken_cluster.cluster.admin.ca_cert }}"
      client_cert: "{{ __k3stoken_cluster.cluster.admin.client_cert }}"
      client_key: "{{ __k3stoken_cluster.cluster.admin.client_key }}"
      no_proxy: "*"
  block:
    - name: Servers, one at a time
      ansible.builtin.include_tasks: join.yml
      loop: "{{ __k3stoken.plan.servers if inventory_hostname in __k3stoken.plan.servers else [] }}"
      loop_control:
        loop_var: __k3stoken_turn
        index_var: __k3stoken_place
      vars:
        __k3stoken_token: "{{ __k3stoken_secrets.secrets.server_token }}"
        __k3stoken_inherited: "{{ __k3stoken_secrets.secrets.server_config }}"
        __k3stoken_before: "{{ __k3stoken.plan.servers[:__k3stoken_place] }}"

    - name: Mint a bootstrap token for each agent
      k3stoken.fleet.k3s_token:
        tokens: "{{ __k3stoken.plan.mint }}"
        ttl: "{{ k3stoken_token_ttl }}"
        usages: [authentication]
        reveal: true
      register: __k3stoken_minted
      when: __k3stoken.plan.mint | length > 0
      delegate_to: "{{ __k3stoken_cluster.seed }}"
      run_once: true
      no_log: true

    - name: Agents
      ansible.builtin.include_tasks: join.yml
      when:
        - inventory_hostname in __k3stoken.plan.orders and __k3stoken_wish.role == 'agent'
        - __k3stoken_minted.msg is not defined
      vars:
        __k3stoken_token: >-
          {{ __k3stoken_minted.tokens[__k3stoken_order.token_index].token
             if __k3stoken_order.token_index is not none else __k3stoken_secrets.secrets.agent_token }}
        __k3stoken_inherited: {}
        __k3stoken_before: []

- name: Revoke the bootstrap tokens
  k3stoken.fleet.k3s_token:
    <<: *admin
    tokens: "{{ __k3stoken.plan.revoke }}"
    state: absent
  when: __k3stoken.plan.revoke | length > 0
  delegate_to: "{{ __k3stoken_cluster.seed }}"
  run_once: true

- name: Remove the copies of the binary
  ansible.builtin.file:
    path: "{{ k3stoken_root | default('') }}{{ __k3stoken_staging }}"
    state: absent
  when: __k3stoken_copy.dest is defined

- name: Name the hosts that did not join
  ansible.builtin.fail:
    msg: "{{ __k3stoken_joined.msg | default(__k3stoken_minted.msg) | default('Not tried, since an earlier server failed.') }}"
  when: inventory_hostname in __k3stoken.plan.orders and not __k3stoken_has_joined | default(false)
