---
- name: Audit the cluster's tokens
  hosts: "{{ k3stoken_hosts | default(groups | k3stoken.fleet._default_hosts) }}"
  become: true
  gather_facts: false
  strategy: ansible.builtin.linear
  roles:
    - k3stoken.fleet.audit
