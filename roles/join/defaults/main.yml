---
k3stoken_server_group: "{{ groups | k3stoken.fleet._group('server') }}"
k3stoken_agent_group: "{{ groups | k3stoken.fleet._group('agent') }}"
k3stoken_install: script
k3stoken_agent_credential: bootstrap
k3stoken_token_ttl: 30m
k3stoken_replace_nodes: false
k3stoken_wait_ready: true
k3stoken_timeout: 300
k3stoken_settle: 3
