---
# Each host includes only its own turns, and waits through the others with no worker and no line of output.
- name: Hear from some hosts one at a time, since Ansible runs the turns in the order in which it first hears of them
  throttle: "{{ 1 if inventory_hostname in __k3stoken.task_list.in_single_file | default([]) else 0 }}"
  block:
    - name: Line up the hosts
      ansible.builtin.include_tasks: "{{ 'ask_hosts.yml' if __k3stoken.questions else 'run_task.yml' }}"
      loop: "{{ [0] if __k3stoken.questions else __k3stoken.task_list.places.get(inventory_hostname, []) }}"
      loop_control:
        # ask_hosts.yml comes back here, and a loop within a loop needs a name of its own.
        loop_var: "__k3stoken_{{ 'asking%d' % __k3stoken.replies | length if __k3stoken.questions else 'number' }}"
