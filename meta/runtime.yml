---
requires_ansible: ">=2.18.0"
action_groups:
  kube:
    - k3s_token
    - k3s_token_info
plugin_routing:
  action:
    k3s_node_info: &on_host
      redirect: k3stoken.fleet._on_host
    k3s_token: *on_host
    k3s_token_info: *on_host
    k3s_token_rotate: *on_host
