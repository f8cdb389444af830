---
- name: Leave this to the crew
  ansible.builtin.meta: end_role
  when: inventory_hostname not in __k3stoken.script.crew

# The whole crew includes every turn, which is what keeps them in the plan's order.
- name: Take the turns
  ansible.builtin.include_tasks: turn.yml
  loop: "{{ range(__k3stoken.script[__k3stoken_stage] | length) | list }}"
  loop_control:
    loop_var: __k3stoken_number
