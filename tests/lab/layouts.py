"""The ways in which installers leave a node's service and token."""

import json

UNIT = """[Unit]
Description=Lightweight Kubernetes

[Install]
WantedBy=multi-user.target

[Service]
Type=notify
EnvironmentFile=-/etc/default/%N
EnvironmentFile=-/etc/systemd/system/{service}.service.env
KillMode=process
Delegate=yes
TimeoutStartSec=0
Restart=always
RestartSec=1s
ExecStart=/usr/local/bin/{program} \\
    {role} \\
{arguments}
"""
INIT_SCRIPT = """#!/sbin/openrc-run

start_pre() {{
    rm -f /tmp/k3s.*
}}

supervisor=supervise-daemon
name={service}
command="/usr/local/bin/k3s"
command_args="{role} \\
{arguments}
    >>/var/log/{service}.log 2>&1"

output_log=/var/log/{service}.log
error_log=/var/log/{service}.log
pidfile="/var/run/{service}.pid"
respawn_delay=1
respawn_max=0

set -o allexport
if [ -f /etc/rancher/k3s/{service}.env ]; then . /etc/rancher/k3s/{service}.env; fi
set +o allexport
"""
KILL_ALL = """#!/bin/sh
systemctl stop rke2-server.service
systemctl stop rke2-agent.service
exec "$(dirname "$0")/rke2" lab-killall
"""


def write_unit(host, role, arguments=(), folder=None):
    rke2 = host.program == "rke2"
    service = f"rke2-{role}" if rke2 else {"server": "k3s", "agent": "k3s-agent"}[role]
    quoted = "".join(f"\t'{argument}' \\\n" for argument in arguments)
    if host.init == "openrc":
        host.write(f"/etc/init.d/{service}", INIT_SCRIPT.format(service=service, role=role, arguments=quoted), 0o755)
        return service
    text = UNIT.format(service=service, program=host.program, role=role, arguments=quoted)
    folder = folder or ("/usr/local/lib" if rke2 else "/etc")
    path = f"{folder}/systemd/system/{service}.service"
    if not (rke2 and not arguments and host.path(path).exists()):  # RKE2's own unit is left as it was shipped.
        host.write(path, text, 0o644)
    return service


def install_stand_in(host, launcher):
    """RKE2's installer writes both units, whatever the host will be."""
    host.write(f"/usr/local/bin/{host.program}", launcher, 0o755)
    if host.program == "rke2":
        host.write("/usr/local/bin/rke2-killall.sh", KILL_ALL, 0o755)
        for role in ("server", "agent"):
            write_unit(host, role)


def lay_out(host, layout, token, settings, flags=()):
    host.layout = layout
    arguments = {
        "flag": ["--token", token],
        "token-file": ["--token-file", f"/etc/rancher/{host.program}/cluster-token"],
    }
    host.service = write_unit(host, host.role, [*arguments.get(layout, ()), *flags])
    settings = {**settings, "token": token} if layout in ("config", "bootstrap") else settings
    if layout == "env":
        path = "/etc/rancher/k3s/{}.env" if host.init == "openrc" else "/etc/systemd/system/{}.service.env"
        path = "/etc/default/{}" if host.program == "rke2" else path
        host.write(path.format(host.service), f"{host.program.upper()}_TOKEN='{token}'\n")
    elif layout == "token-file":
        host.write(arguments[layout][1], f"{token}\n")
    elif layout == "drop-in":
        host.write(f"{host.config_file}.d/50-join.yaml", json.dumps({"token": token}, indent=2))
    write_config(host, settings)
    host.systemctl("enable", host.service)


def write_config(host, settings):
    lines = "".join(f"{key}: {json.dumps(value)}\n" for key, value in settings.items())
    host.write(host.config_file, f"# Written by the installer.\n{lines}")
