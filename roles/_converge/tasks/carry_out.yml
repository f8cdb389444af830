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
          run: "{{ __k3stoken.plan.run }}"
          steps:
            - step: reveal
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

    # Every server includes every round, which is what keeps them in the plan's order.
    - name: Lock and record
      ansible.builtin.include_tasks: round.yml
      loop: "{{ __k3stoken.rounds.recording if __k3stoken_is_server else [] }}"
      loop_control: &rounds
        loop_var: __k3stoken_round
        label: "{{ __k3stoken_round.title }}"

    - name: Keep the new token before it is used
      ansible.builtin.import_tasks: vault.yml
      vars:
        __k3stoken_stage: pending

    - name: Servers
      ansible.builtin.include_tasks: round.yml
      loop: "{{ __k3stoken.rounds.opening if __k3stoken_is_server else [] }}"
      loop_control: *rounds

    - name: Make it the current one
      ansible.builtin.import_tasks: vault.yml
      vars:
        __k3stoken_stage: current

    - name: Agents
      ansible.builtin.include_tasks: agents.yml
      loop: "{{ [__k3stoken.rounds.agents.batches[inventory_hostname] | default(none)] | select | list }}"
      loop_control:
        loop_var: __k3stoken_batch

    - name: Finish
      ansible.builtin.include_tasks: round.yml
      loop: "{{ __k3stoken.rounds.closing if __k3stoken_is_server else [] }}"
      loop_control: *rounds

    - name: Note that the last round has unlocked
      ansible.builtin.set_fact:
        __k3stoken_finished: "{{ __k3stoken.plan.run }}"
      run_once: true

  always:
    - name: Unlock after a failure
      ansible.builtin.include_tasks: round.yml
      loop: "{{ __k3stoken.rounds.unlock if __k3stoken_is_server and __k3stoken_finished | default('') != __k3stoken.plan.run else [] }}"
      loop_control: *rounds
