---
k3stoken_agent_batch: 25%
k3stoken_restart_agents: true
k3stoken_hand_over: true
k3stoken_timeout: 300
k3stoken_settle: 3
