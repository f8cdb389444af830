---
- name: Survey
  k3stoken.fleet._survey:
  register: __k3stoken_survey

- name: Carry out the job
  block:
    - name: Plan
      k3stoken.fleet._plan:
      register: __k3stoken
      run_once: true

    - name: Include the tasks
      ansible.builtin.import_tasks: include_tasks.yml

    - name: Verdict
      k3stoken.fleet._report:
        part: verdict
      run_once: true

  # After a failure too, so that the last word is plain text.
  always:
    # A host's last task removes it too. By delegation, since a failed plan leaves only one host in the play.
    - name: Remove the compiled core
      k3stoken.fleet._remove_core:
      loop: "{{ query('k3stoken.fleet._hosts_with_core') }}"
      loop_control:
        loop_var: __k3stoken_keeper
      delegate_to: "{{ __k3stoken_keeper }}"
      run_once: true

    - name: Summary
      k3stoken.fleet._report:
        part: summary
      run_once: true
