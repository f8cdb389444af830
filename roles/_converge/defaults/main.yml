---
k3stoken_agent_batch: 25%
k3stoken_restart_agents: true
k3stoken_hand_over: true
k3stoken_timeout: 300
k3stoken_settle: 3
k3stoken_allow_managed: false
k3stoken_vault_variable: k3stoken_server_token
k3stoken_vault_agent_variable: k3stoken_agent_token
