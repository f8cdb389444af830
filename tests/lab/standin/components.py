"""The Kubernetes components inside k3s. Each reads its flags only as it starts, and its end is the end of k3s.

RKE2 runs each outside its own process, starts it again and again, and so never becomes ready.
"""

import time

from .process import Shutdown, log

# The setting, the switch that turns the component off, and its name in the log.
APISERVER = ("kube-apiserver-arg", "disable-apiserver", "apiserver")
CONTROLLER_MANAGER = ("kube-controller-manager-arg", "disable-controller-manager", "controller-manager")
SCHEDULER = ("kube-scheduler-arg", "disable-scheduler", "scheduler")
KUBELET = ("kubelet-arg", "disable-agent", "kubelet")
# There is no list of Kubernetes' flags here, so a test names an unknown one like this.
UNKNOWN = "no-such-"


def start(config, *components):
    try:
        check_flags(config, components)
    except Shutdown as reason:
        if config.host.name != "rke2":
            raise
        while True:
            if str(reason).startswith("kubelet"):
                log("error", "Kubelet exited: exit status 1")
            time.sleep(5)


def check_flags(config, components):
    for setting, switch, name in components:
        for argument in [] if config.on(switch) else config.all(setting):
            flag, _, value = argument.lstrip("-").partition("=")
            if flag.startswith(UNKNOWN):
                parsing = "failed to parse kubelet flag: " if name == "kubelet" else ""
                raise Shutdown(f"{name} exited: {parsing}unknown flag: --{flag}")
            if flag.endswith(("-file", "config")) and value and not config.host.path(value).exists():
                raise Shutdown(f"{name} exited: open {value}: no such file or directory")
