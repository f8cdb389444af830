---
- name: Update the vault file
  k3stoken.fleet._vault:
    path: "{{ k3stoken_vault_file }}"
    stage: "{{ __k3stoken_stage }}"
    variables:
      server: "{{ k3stoken_vault_variable }}"
      agent: "{{ k3stoken_vault_agent_variable }}"
    tokens: "{{ __k3stoken.plan.pending if __k3stoken_stage == 'pending' else __k3stoken.plan.exported }}"
    passwords: "{{ __k3stoken.passwords if __k3stoken_stage == 'check' else __k3stoken_passwords }}"
  when: k3stoken_vault_file is defined
  run_once: true
