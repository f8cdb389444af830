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
      k3stoken.fleet.k3s_node_info:
        root: "{{ k3stoken_root | default(omit) }}"
        service: "{{ k3stoken_service | default(omit) }}"
      register: __k3stoken_survey
      failed_when: false  # The status names a host that cannot be read.

    - name: List the bootstrap tokens
      k3stoken.fleet.k3s_token_info:
        # The server's own, since root's ~/.kube/config may be another cluster's.
        kubeconfig: "{{ k3stoken_root | default('') }}/etc/rancher/{{ __k3stoken_kind }}/{{ __k3stoken_kind }}.yaml"
      vars:
        __k3stoken_kind: "{{ __k3stoken_survey.distribution }}"
      when:
        - __k3stoken_survey.control.apiserver | default(false)
        - not __k3stoken_survey.control.unhealthy
      register: __k3stoken_listing
      failed_when: false

    - name: Hand over what was seen  # noqa: run-once[task]
      k3stoken.fleet._status:
        surveys: __k3stoken_survey
        listings: __k3stoken_listing
        file: "{{ __k3stoken_status_file }}"
      run_once: true
