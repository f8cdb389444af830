---
- name: "{{ __k3stoken_round.title }}"
  k3stoken.fleet.k3s_token_rotate:
    root: "{{ k3stoken_root | default(omit) }}"
    service: "{{ k3stoken_service | default(omit) }}"
    timeout: "{{ k3stoken_timeout }}"
    settle: "{{ k3stoken_settle }}"
    step:
      run: "{{ __k3stoken.plan.run }}"
      steps: "{{ __k3stoken_round.steps[inventory_hostname] }}"
    passwords: "{{ __k3stoken_passwords | dict2items | selectattr('key', 'in', __k3stoken_round.needs) | items2dict }}"
  register: __k3stoken_step
  when: inventory_hostname in __k3stoken_round.steps
