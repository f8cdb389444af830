---
- name: Join the inventory's hosts to the cluster
  hosts: >-
    {{ groups | k3stoken.fleet._hosts(k3stoken_hosts | default(none),
                                      [k3stoken_server_group | default(none), k3stoken_agent_group | default(none)]) }}
  become: true
  gather_facts: false
  strategy: ansible.builtin.linear
  tasks:
    # Through the role of that name, each host would cost a further worker, to check what the runner checks too.
    - name: Join
      ansible.builtin.import_role:
        name: k3stoken.fleet._run_job
      vars:
        __k3stoken_job: join
