---
- name: "{{ __k3stoken.task_list.tasks[__k3stoken_number].title }}"
  k3stoken.fleet._run_task:
  delegate_to: "{{ __k3stoken.task_list.tasks[__k3stoken_number].delegates[inventory_hostname] | default(omit) }}"
  throttle: "{{ __k3stoken.task_list.tasks[__k3stoken_number].at_once }}"
  any_errors_fatal: false
  # A host with more to do, such as cleaning up, stays in the play. Its failure comes with the verdict.
  ignore_errors: "{{ inventory_hostname in __k3stoken.task_list.tasks[__k3stoken_number].staying }}"  # noqa: ignore-errors
  ignore_unreachable: "{{ inventory_hostname in __k3stoken.task_list.tasks[__k3stoken_number].staying }}"
