---
__k3stoken_servers: "{{ groups[k3stoken_server_group] | default([]) }}"
__k3stoken_order: "{{ __k3stoken.plan.orders[inventory_hostname] }}"
__k3stoken_staging: /var/lib/rancher/k3stoken/
# How to reach the server in `item`, and the seed, from whichever host runs the task.
__k3stoken_item_root: "{{ hostvars[item].k3stoken_root | default('/') }}"
__k3stoken_item_service: "{{ hostvars[item].k3stoken_service | default('') }}"
__k3stoken_seed_root: "{{ hostvars[__k3stoken_cluster.seed].k3stoken_root | default('/') }}"
__k3stoken_seed_service: "{{ hostvars[__k3stoken_cluster.seed].k3stoken_service | default('') }}"
