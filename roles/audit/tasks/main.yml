---
- name: Check that --tags reach this role
  k3stoken.fleet._check_play:
    of: tags
  run_once: true
  tags: always

# Not imported: under a `when`, what runs once must run on a host that the `when` lets in.
- name: Audit
  ansible.builtin.include_tasks: audit.yml
