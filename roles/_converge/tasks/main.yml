---
- name: Survey
  k3stoken.fleet.k3s_node_info:
    root: "{{ k3stoken_root | default(omit) }}"
    service: "{{ k3stoken_service | default(omit) }}"
  register: __k3stoken_survey
  failed_when: false  # The plan refuses a host that cannot be read.

- name: Plan
  k3stoken.fleet._plan:
    surveys: __k3stoken_survey
    goal: "{{ __k3stoken_goal }}"
    new_token: "{{ k3stoken_new_token | default(omit) }}"
    remove_agent_token: "{{ k3stoken_remove_agent_token | default(false) }}"
    max_age: "{{ k3stoken_max_age | default(omit) }}"
    agent_batch: "{{ k3stoken_agent_batch }}"
    restart_agents: "{{ k3stoken_restart_agents }}"
    hand_over: "{{ k3stoken_hand_over }}"
    allow_managed: "{{ k3stoken_allow_managed }}"
    export: "{{ k3stoken_vault_file is defined }}"
    take_over: "{{ k3stoken_take_over | default(omit) }}"
    timeout: "{{ k3stoken_timeout }}"
  register: __k3stoken
  run_once: true
  no_log: true

- name: Refuse, with nothing changed
  ansible.builtin.fail:
    msg: "{{ __k3stoken.plan.refusals | join('\n') }}"
  when: __k3stoken.plan.refusals | length > 0
  run_once: true

- name: Check the vault file
  ansible.builtin.import_tasks: vault.yml
  vars:
    __k3stoken_stage: check

- name: Show the plan
  ansible.builtin.debug:
    msg: "{{ __k3stoken.plan.lines }}"
  changed_when: ansible_check_mode and __k3stoken.rounds.recording | length > 0
  run_once: true

- name: Carry out the plan
  ansible.builtin.include_tasks: carry_out.yml
  when: not ansible_check_mode and (__k3stoken.rounds.recording | length > 0 or k3stoken_vault_file is defined)

- name: Summary
  ansible.builtin.debug:
    msg: "{{ __k3stoken.plan.summary }}"
  when: not ansible_check_mode
  run_once: true

- name: Name an agent that was lost on the way
  ansible.builtin.fail:
    msg: "{{ __k3stoken.if_lost }}"
  when: __k3stoken_step | default({}) is unreachable
