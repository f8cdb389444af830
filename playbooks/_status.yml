---
# For `kubectl k3stoken status`, which judges and prints what this gathers.
- name: Look at the cluster's tokens
  hosts: "{{ groups | k3stoken.fleet._hosts(k3stoken_hosts | default(none)) }}"
  become: true
  gather_facts: false
  strategy: ansible.builtin.linear
  ignore_unreachable: true
  tasks:
    - name: Survey
      k3stoken.fleet._node_info:
        root: "{{ k3stoken_root | default(omit) }}"
        service: "{{ k3stoken_service | default(omit) }}"
        info:
          tokens: true
      register: __k3stoken_survey
      failed_when: false  # The status names a host that cannot be read.

    - name: Hand over what was seen  # noqa: run-once[task]
      k3stoken.fleet._status:
        surveys: __k3stoken_survey
        file: "{{ __k3stoken_status_file }}"
      run_once: true
