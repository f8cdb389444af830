---
# Ansible forks a worker for each host at each task, also at one that the host skips. So an agent sees only two tasks:
# the others run once, or follow an end_role.
- name: Survey
  k3stoken.fleet._survey:
  register: __k3stoken_survey

- name: Plan
  k3stoken.fleet._plan:
  register: __k3stoken
  run_once: true
  no_log: true

- name: Ask what the plan must still know
  ansible.builtin.include_tasks: ask.yml
  when: __k3stoken.questions | length > 0
  run_once: true

- name: Show the plan
  k3stoken.fleet._report:
    part: plan
  run_once: true

- name: Servers
  ansible.builtin.import_role:
    name: k3stoken.fleet._converge
    tasks_from: turns
  vars:
    __k3stoken_stage: opening

- name: "{{ __k3stoken.script.agents_title }}"
  k3stoken.fleet._turn:
  throttle: "{{ __k3stoken.script.agents_at_once }}"
  any_errors_fatal: false
  # The crew has still to clean up. Its failures come with the verdict.
  ignore_errors: "{{ inventory_hostname in __k3stoken.script.crew }}"  # noqa: ignore-errors
  ignore_unreachable: "{{ inventory_hostname in __k3stoken.script.crew }}"

- name: Finish
  ansible.builtin.import_tasks: turns.yml
  vars:
    __k3stoken_stage: closing

- name: Summary
  k3stoken.fleet._report:
    part: summary
  run_once: true

- name: Verdict
  k3stoken.fleet._report:
    part: verdict
