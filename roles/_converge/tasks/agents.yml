---
# Under any_errors_fatal, even an unreachable host that is ignored ends the play. So only a real failure is made fatal.
- name: Update a batch of agents
  any_errors_fatal: false
  ignore_unreachable: true
  ignore_errors: true  # noqa: ignore-errors
  block:
    - name: Run its round
      ansible.builtin.import_tasks: round.yml
      vars:
        __k3stoken_round:
          title: "{{ __k3stoken_batch }}"
          needs: "{{ __k3stoken.rounds.agents.needs }}"
          steps: "{{ {inventory_hostname: __k3stoken.rounds.agents.steps} }}"

- name: Stop at an agent that failed
  ansible.builtin.fail:
    msg: "{{ __k3stoken_step.msg }}"
  when: __k3stoken_step is reachable and __k3stoken_step is failed
