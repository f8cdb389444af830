---
- name: Join
  ansible.builtin.import_role:
    name: k3stoken.fleet._converge
  vars:
    __k3stoken_job: join
