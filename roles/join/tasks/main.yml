---
- name: Plan
  ansible.builtin.import_tasks: plan.yml

- name: Show the plan
  ansible.builtin.debug:
    msg: "{{ __k3stoken.plan.notes }}"
  changed_when: ansible_check_mode and __k3stoken.plan.orders | length > 0
  run_once: true

- name: Carry out the plan
  ansible.builtin.include_tasks: carry_out.yml
  when: not ansible_check_mode and (__k3stoken.plan.orders | length > 0 or __k3stoken.plan.revoke | length > 0)

- name: Name the hosts that were refused
  ansible.builtin.fail:
    msg: "{{ __k3stoken.plan.refusals[inventory_hostname] | default(__k3stoken_look.msg) }}"
  when: inventory_hostname in __k3stoken.plan.refusals or __k3stoken_look.msg is defined
