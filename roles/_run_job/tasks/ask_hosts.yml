---
# By delegation, since --limit may have left a server out of the play.
- name: Ask
  k3stoken.fleet._ask_host:
  loop: "{{ __k3stoken.questions }}"
  loop_control:
    loop_var: __k3stoken_question
  delegate_to: "{{ __k3stoken_question.host }}"
  register: __k3stoken_asked
  run_once: true
  no_log: true

- name: Plan again
  k3stoken.fleet._plan:
    again: true
  register: __k3stoken
  run_once: true

# import_tasks would not know its folder, since this file was included by a template.
- name: Include the tasks
  ansible.builtin.import_role:
    name: k3stoken.fleet._run_job
    tasks_from: include_tasks
