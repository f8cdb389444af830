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
    # A host's last turn removes it too. If that leaves none, one worker is enough to skip this.
    - name: Remove the compiled core
      k3stoken.fleet._remove_core:
      run_once: "{{ not query('k3stoken.fleet._any_kept_core') | first }}"

    - name: Summary
      k3stoken.fleet._report:
        part: summary
      run_once: true
