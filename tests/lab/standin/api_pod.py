"""RKE2's API server, in a process of its own. It keeps the CAs and keys that it started with."""

import contextlib
import dataclasses
import json
import os
import time

from . import client, pki, web
from .api import Api
from .config import Config
from .encryption import CONFIG, LoadedKeys
from .process import Build, Host
from .stores import EtcdStore, SqliteStore, Unavailable, external_store

ROUTE_TO_DATASTORE = "/run/k3s/datastore.json"
READS = ("server-ca.crt", "client-ca.crt", "request-header-ca.crt", "service.key", "serving-kube-apiserver.crt")


def start(server):
    """Called by the service. kine and the balancer for other servers' etcd are in the service's own process."""
    config, host, tls = server.config, server.host, server.folder / "tls"
    urls = list(getattr(server.store, "urls", ()))
    is_direct = server.member.process or (urls and not server.embedded)
    route = {"urls": sorted(urls) if server.embedded else [], "through": 0 if is_direct else os.getpid()}
    host.write(ROUTE_TO_DATASTORE, json.dumps(route))
    own = ["server", *(f"--{key}={config.get(key)}" for key in ("data-dir", "bind-address", "node-name", "node-ip"))]
    started_with = [str(host.root), dataclasses.asdict(host.build), own, config.get("datastore-endpoint")]
    # Releases that cannot reload the encryption configuration replace the pod when that file has changed.
    without_reload = [server.folder / CONFIG] if host.build.release < (1, 28) else []
    pod = server.static_pods.run(
        "kube-apiserver",
        ["-S", "-m", __name__, f"--client-ca-file={tls}/client-ca.crt", *config.all("kube-apiserver-arg")],
        [*(tls / name for name in READS), tls / "etcd/client.crt", server.member.folder / "name", *without_reload],
        environment={"STARTED_WITH": json.dumps(started_with)},
        log=server.folder / "kube-apiserver.log",
    )
    while True:
        with contextlib.suppress(*client.NETWORK_ERRORS):
            if pod.pid() and server.ask_api_pod("GET", "/readyz")[0] == 200:
                return
        time.sleep(0.1)


class ApiPod:
    """What the API needs of a server."""

    ready = True

    def __init__(self, root, build, arguments, endpoint):
        self.host = Host(root, Build(**build))
        self.config = Config(self.host, [*arguments, "--config=/dev/null/none"], {})
        self._folder = self.host.path(self.config.server_dir)
        self._endpoint = endpoint
        self._route = self._store = None
        tls = self._folder / "tls"
        self.service_keys = (tls / "service.key").read_bytes()
        self.client_ca = pki.certificates((tls / "client-ca.crt").read_bytes())
        self.request_header_ca = pki.certificates((tls / "request-header-ca.crt").read_bytes())
        self._serving = web.tls(*pki.files(tls / "serving-kube-apiserver"))
        self._to_etcd = client.tls((tls / "etcd/server-ca.crt").read_bytes(), pki.files(tls / "etcd/client"))

    @property
    def store(self):
        try:
            route = json.loads(self.host.path(ROUTE_TO_DATASTORE).read_text())
            if route["through"]:
                os.kill(route["through"], 0)
        except (OSError, ValueError) as error:
            raise Unavailable(error) from None
        if route != self._route:
            self._route, self._store = route, self._open(route["urls"])
        return self._store

    def _open(self, urls):
        if urls:
            return EtcdStore(urls, self._to_etcd)
        return external_store(self._endpoint) if self._endpoint else SqliteStore(self._folder / "db/state.db")

    def serve(self):
        api = Api(self)
        api.keys = LoadedKeys(self.host, self._folder)
        web.serve(self.config.get("bind-address"), 6443, api.handle, lambda: self._serving)
        while True:
            with contextlib.suppress(Unavailable):
                api.renew(f"masterleases/{self.config.address}:6443")
            time.sleep(2)


if __name__ == "__main__":
    ApiPod(*json.loads(os.environ["STARTED_WITH"])).serve()
