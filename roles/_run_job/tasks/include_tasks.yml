---
# Each host includes only its own tasks, and waits through the others with no worker and no line of output.
- name: Throttle some hosts, since Ansible runs included tasks in the order in which it first receives them
  throttle: "{{ 1 if inventory_hostname in __k3stoken.task_list.throttled | default([]) else 0 }}"
  block:
    - name: Include each host's tasks
      ansible.builtin.include_tasks: "{{ 'ask_hosts.yml' if __k3stoken.questions else 'run_task.yml' }}"
      loop: "{{ [0] if __k3stoken.questions else __k3stoken.task_list.includes.get(inventory_hostname, []) }}"
      loop_control:
        # ask_hosts.yml comes back here, and a loop within a loop needs a name of its own.
        loop_var: "__k3stoken_{{ 'asking%d' % __k3stoken.replies | length if __k3stoken.questions else 'number' }}"
