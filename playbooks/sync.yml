---
- name: Bring every node to the datastore's token
  hosts: "{{ k3stoken_hosts if k3stoken_hosts is defined else groups | k3stoken.fleet._default_hosts }}"
  become: true
  gather_facts: false
  strategy: ansible.builtin.linear
  roles:
    - k3stoken.fleet.sync
