---
- name: "{{ __k3stoken_wave.title }}"
  k3stoken.fleet.k3s_token_rotate:
    root: "{{ k3stoken_root | default(omit) }}"
    service: "{{ k3stoken_service | default(omit) }}"
    timeout: "{{ k3stoken_timeout }}"
    settle: "{{ k3stoken_settle }}"
    step:
      name: "{{ __k3stoken_wave.step }}"
      run: "{{ __k3stoken.plan.run }}"
      arguments: "{{ __k3stoken_wave.arguments }}"
    passwords: "{{ __k3stoken_passwords | dict2items | selectattr('key', 'in', __k3stoken_wave.needs) | items2dict }}"
  register: __k3stoken_step
  when: inventory_hostname in __k3stoken_wave.hosts
  ignore_unreachable: "{{ __k3stoken_wave.step == 'agent' }}"
