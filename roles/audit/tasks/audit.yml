---
- name: Check how the play wraps this role
  k3stoken.fleet._check_play:
    of: hosts

- name: Survey
  k3stoken.fleet._node_info:
    root: "{{ k3stoken_root | default(omit) }}"
    service: "{{ k3stoken_service | default(omit) }}"
    info:
      audit: true
  register: __k3stoken_survey
  failed_when: false  # A host that cannot be read is a finding.
  ignore_unreachable: true

- name: Compare the hosts
  k3stoken.fleet._audit:
    surveys: __k3stoken_survey
    max_age: "{{ k3stoken_audit_max_age | default('365d') }}"
    file: "{{ k3stoken_audit_file | default(omit) }}"
    fail_on: "{{ k3stoken_fail_on | default(omit) }}"
    ignore_nodes: "{{ k3stoken_ignore_nodes | default([]) }}"
  register: k3stoken_audit
  run_once: true

- name: Findings
  ansible.builtin.debug:
    msg: "{{ k3stoken_audit.lines }}"
  failed_when: k3stoken_audit.reaches_threshold
  run_once: true
