---
# No host leaves the play here, so that whatever fails, the cleanup has one to run on.
- name: "{{ __k3stoken.script[__k3stoken_stage][__k3stoken_number].title }}"
  k3stoken.fleet._turn:
    stage: "{{ __k3stoken_stage }}"
    number: "{{ __k3stoken_number }}"
  when: inventory_hostname in __k3stoken.script[__k3stoken_stage][__k3stoken_number].work
  delegate_to: "{{ __k3stoken.script[__k3stoken_stage][__k3stoken_number].delegates[inventory_hostname] | default(omit) }}"
  any_errors_fatal: false
  ignore_errors: true  # noqa: ignore-errors
  ignore_unreachable: true
