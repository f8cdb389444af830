---
- name: Take the checksum of a server's binary
  k3stoken.fleet.k3s_join:
    root: "{{ __k3stoken_item_root }}"
    step: {name: checksum, path: "{{ __k3stoken.plan.sources[item] }}"}
  loop: "{{ __k3stoken.plan.sources | list }}"
  delegate_to: "{{ item }}"
  register: __k3stoken_sources
  run_once: true

- name: Fetch it into this run's own folder on the controller
  ansible.builtin.fetch:
    src: "{{ __k3stoken_source.location }}"
    dest: "{{ __k3stoken_cluster.folder }}/{{ __k3stoken_source.checksum }}"
    flat: true
  loop: "{{ __k3stoken_sources.results | default([]) }}"
  loop_control:
    loop_var: __k3stoken_source
    label: "{{ __k3stoken_source.item }}"
  delegate_to: "{{ __k3stoken_source.item }}"
  changed_when: false
  run_once: true

- name: Copy the binary to the hosts that lack one
  when: inventory_hostname in __k3stoken.plan.orders and __k3stoken_order.install is truthy
  ignore_unreachable: true
  block:
    - name: Note its checksum
      ansible.builtin.set_fact:
        __k3stoken_checksum: >-
          {{ (__k3stoken_sources.results | selectattr('item', '==', __k3stoken_order.copy_from) | first).checksum
             if __k3stoken_order.copy_from else __k3stoken_order.checksum }}

    - name: Copy it
      ansible.builtin.copy:
        src: "{{ __k3stoken_cluster.folder ~ '/' ~ __k3stoken_checksum if __k3stoken_order.copy_from else __k3stoken_order.binary }}"
        dest: "{{ k3stoken_root | default('') }}{{ __k3stoken_staging }}"
        mode: "0600"
      register: __k3stoken_copy
      diff: false
      failed_when: false  # Joining then fails for want of it.
