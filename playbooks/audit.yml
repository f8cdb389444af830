---
- name: Audit the cluster's tokens
  hosts: "{{ groups | k3stoken.fleet._hosts(k3stoken_hosts | default(none)) }}"
  become: true
  gather_facts: false
  strategy: ansible.builtin.linear
  roles:
    - k3stoken.fleet.audit
