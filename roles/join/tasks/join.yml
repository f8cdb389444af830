---
- name: Take this host's turn
  when:
    - inventory_hostname == __k3stoken_turn | default(inventory_hostname)
    - __k3stoken_before | map('extract', hostvars) | rejectattr('__k3stoken_has_joined', 'defined') | list | length == 0
  block:
    - name: Join
      k3stoken.fleet.k3s_join:
        root: "{{ k3stoken_root | default(omit) }}"
        service: "{{ k3stoken_service | default(omit) }}"
        role: "{{ __k3stoken_wish.role }}"
        distribution: "{{ __k3stoken_cluster.cluster.distribution }}"
        version: "{{ __k3stoken_cluster.cluster.version }}"
        server_url: "{{ __k3stoken_order.server_url }}"
        token: "{{ __k3stoken_token }}"
        node_name: "{{ k3stoken_node_name | default(omit) }}"
        labels: "{{ k3stoken_labels | default(omit) }}"
        taints: "{{ k3stoken_taints | default(omit) }}"
        config: "{{ __k3stoken_order.config }}"
        secret_config: "{{ k3stoken_secret_config | default({}) | combine(__k3stoken_inherited) }}"
        install_script_url: "{{ k3stoken_install_script_url | default(omit) }}"
        binary: "{{ __k3stoken_staging ~ __k3stoken_copy.dest | basename if __k3stoken_copy.dest is defined else omit }}"
        checksum: "{{ __k3stoken_checksum | default(omit) }}"
        wait_ready: "{{ k3stoken_wait_ready }}"
        timeout: "{{ k3stoken_timeout }}"
        settle: "{{ k3stoken_settle }}"
      register: __k3stoken_attempt

    # A later turn, in which this host is skipped, would overwrite a registered result.
    - name: Note the outcome
      ansible.builtin.set_fact:
        __k3stoken_joined: "{{ __k3stoken_attempt }}"
        __k3stoken_has_joined: "{{ true if __k3stoken_attempt is success and __k3stoken_attempt is reachable else omit }}"
