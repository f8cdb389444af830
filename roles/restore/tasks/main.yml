---
- name: Check that --tags reach this role
  k3stoken.fleet._check_play:
    of: tags
  run_once: true
  tags: always

# Not imported: under a `when`, what runs once must run on a host that the `when` lets in.
- name: Restore
  ansible.builtin.include_role:
    name: k3stoken.fleet._run_job
  vars:
    __k3stoken_job: restore
