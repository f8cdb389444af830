---
- name: Run the waves, and stop at the first failure
  any_errors_fatal: true
  vars:
    __k3stoken_is_server: "{{ inventory_hostname in __k3stoken.plan.servers }}"
  block:
    - name: Fetch the tokens that other hosts lack
      k3stoken.fleet.k3s_token_rotate:
        root: "{{ k3stoken_root | default(omit) }}"
        service: "{{ k3stoken_service | default(omit) }}"
        step:
          name: reveal
          run: "{{ __k3stoken.plan.run }}"
          arguments:
            tokens: "{{ __k3stoken.plan.holders[inventory_hostname] }}"
      register: __k3stoken_revealed
      when: inventory_hostname in __k3stoken.plan.holders
      no_log: true

    - name: Pool the tokens
      ansible.builtin.set_fact:
        __k3stoken_passwords: >-
          {{ __k3stoken.passwords | combine(
               __k3stoken.plan.holders | map('extract', hostvars, ['__k3stoken_revealed', 'passwords']) | list) }}
      run_once: true
      no_log: true

    # Every server includes every wave, which is what keeps them in the plan's order.
    - name: Lock
      ansible.builtin.include_tasks: wave.yml
      loop: "{{ __k3stoken.plan.locks if __k3stoken_is_server else [] }}"
      loop_control: &waves
        loop_var: __k3stoken_wave
        label: "{{ __k3stoken_wave.title }}"

    - name: Keep the new token before it is used
      ansible.builtin.import_tasks: vault.yml
      vars:
        __k3stoken_stage: pending

    - name: Servers
      ansible.builtin.include_tasks: wave.yml
      loop: "{{ __k3stoken.plan.opening if __k3stoken_is_server else [] }}"
      loop_control: *waves

    - name: Make it the current one
      ansible.builtin.import_tasks: vault.yml
      vars:
        __k3stoken_stage: current

    - name: Agents
      ansible.builtin.include_tasks: wave.yml
      loop: "{{ __k3stoken.plan.agents | selectattr('hosts', 'contains', inventory_hostname) | list }}"
      loop_control: *waves

    - name: Finish
      ansible.builtin.include_tasks: wave.yml
      loop: "{{ __k3stoken.plan.closing if __k3stoken_is_server else [] }}"
      loop_control: *waves

  always:
    - name: Unlock
      ansible.builtin.include_tasks: wave.yml
      loop: "{{ __k3stoken.plan.unlock if __k3stoken_is_server else [] }}"
      loop_control: *waves
