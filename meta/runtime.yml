---
requires_ansible: ">=2.18.0"
action_groups:
  kube:
    - k3s_token
    - k3s_token_info
plugin_routing:
  modules:
    k3s_node_info: &on_host
      action_plugin: k3stoken.fleet._run_public_module
    k3s_join: *on_host
    k3s_token: *on_host
    k3s_token_info: *on_host
    k3s_token_rotate: *on_host
