---
- name: Restore the cluster from a snapshot
  hosts: "{{ groups | k3stoken.fleet._hosts(k3stoken_hosts | default(none)) }}"
  become: true
  gather_facts: false
  strategy: ansible.builtin.linear
  tasks:
    # Through the role of that name, each host would cost a further worker, to check what the runner checks too.
    - name: Restore
      ansible.builtin.import_role:
        name: k3stoken.fleet._run_job
      vars:
        __k3stoken_job: restore
