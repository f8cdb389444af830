---
- name: Join the inventory's hosts to the cluster
  hosts: >-
    {{ k3stoken_hosts | default([k3stoken_server_group | default(groups | k3stoken.fleet._group('server')),
                                 k3stoken_agent_group | default(groups | k3stoken.fleet._group('agent'))]) }}
  become: true
  gather_facts: false
  strategy: ansible.builtin.linear
  roles:
    - k3stoken.fleet.join
