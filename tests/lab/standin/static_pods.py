"""RKE2's control plane. A restart replaces a static pod only if its arguments or the files that it reads differ."""

import hashlib
import json

from .containers import Container, containers, remove_all

CONTROL_PLANE = ("etcd", "kube-apiserver", "kube-scheduler", "kube-controller-manager")
IDLE = ["-S", "-c", "import signal; signal.pause()"]


class StaticPods:
    def __init__(self, config):
        self._config = config
        self._host = config.host
        self._manifests = config.host.path(f"{config.data_dir}/agent/pod-manifests")
        self._force_restart = config.host.path(f"{config.data_dir}/force-restart")

    def remove_disabled(self):
        """The first thing that a server does. It looks only at the pods that have a manifest."""
        config, forced = self._config, self._force_restart.exists()
        self._force_restart.unlink(missing_ok=True)
        if config.get("cluster-reset-restore-path"):
            self._host.write(f"{config.data_dir}/force-restart", "")
        has_name = self._host.path(f"{config.server_dir}/db/etcd/name").exists()
        rejoins = not (has_name or config.on("disable-etcd") or config.get("datastore-endpoint"))
        for component in CONTROL_PLANE:
            is_reset = (rejoins or config.on("cluster-reset")) and component in CONTROL_PLANE[:2]
            is_due = forced or is_reset or config.on(f"disable-{component.removeprefix('kube-')}")
            if is_due and (manifest := self._manifests / f"{component}.yaml").exists():
                manifest.unlink()
                for container in self._containers(component):
                    container.remove()

    def run(self, component, arguments, files=(), first_start=(), **options):
        """`first_start` are arguments that do not tell one pod from another."""
        digest = hashlib.sha256(b"".join(file.read_bytes() for file in files if file.exists())).hexdigest()
        uid = hashlib.sha256(f"{digest} {arguments}".encode()).hexdigest()[:32]
        manifest = {"kind": "Pod", "metadata": {"name": component, "namespace": "kube-system", "uid": uid}}
        self._host.write(f"{self._config.data_dir}/agent/pod-manifests/{component}.yaml", json.dumps(manifest))
        for container in self._containers(component):
            if container.uid == uid and container.pid():
                return container
            container.remove()
        environment = {"FILE_HASH": digest, **options.pop("environment", {})}
        name, argv = f"{component}-{self._config.node_name}", [component, *arguments, *first_start]
        return Container.run(self._host, "kube-system", name, uid, argv, environment=environment, **options)

    def run_idle(self, component, kubeconfig, files=()):
        """For the components whose work the stand-in's service does itself, or leaves undone."""
        self.run(component, [*IDLE, f"--kubeconfig={self._host.path(kubeconfig)}"], files)

    def run_kube_proxy(self):
        certificate = self._host.path(f"{self._config.data_dir}/agent/client-kube-proxy.crt")
        self.run_idle("kube-proxy", f"{self._config.data_dir}/agent/kubeproxy.kubeconfig", [certificate])

    def kill_all(self):
        """The part of rke2-killall.sh that follows the stop of the service."""
        remove_all(self._host)
        for manifest in self._manifests.glob("*.yaml"):
            manifest.unlink()

    def _containers(self, component):
        return [each for each in containers(self._host) if each.name == f"{component}-{self._config.node_name}"]
