"""The supervisor's own certificate. It is cached on disk and shared through a Secret, so it outlives its CA."""

import base64
import json
import threading

from . import pki, web
from .process import Fatal
from .stores import encoded

PARTS = ("tls.crt", "tls.key")
NAME_PREFIX = "listener.cattle.io/cn-"


class ServingCertificate:
    def __init__(self, server, hosts, *, was_reset):
        self._server = server
        self._folder = server.folder / "tls"
        self._cache = self._folder / "dynamic-cert.json"
        self._authority = pki.load(self._folder / "server-ca")
        self._name = f"{server.host.name}-serving"
        # At k3s's start, its own certificate races with the Secret's. The fault lets the Secret's come last.
        self._shared = bool(server.host.fault("serving-secret-comes-last"))
        self._lock = threading.Lock()
        self.pair = self.context = None
        if was_reset:
            self._cache.unlink(missing_ok=True)
        secret = self._read_cache()
        cached = secret and pair_in(secret)
        noted = (secret or {}).get("metadata", {}).get("annotations", {})
        regenerate = self._folder / "dynamic-cert-regenerate"
        known = pki.hosts_of(cached[0]) if cached else set()
        stays = pki.normalized(hosts) <= known and not regenerate.exists() and not pki.ends_soon(cached[0])
        known |= {name for key, name in noted.items() if key.startswith(NAME_PREFIX)}
        regenerate.unlink(missing_ok=True)
        self._use(cached if stays else self._issue(known | pki.normalized(hosts)))

    def _read_cache(self):
        try:
            return json.loads(self._cache.read_text()) if self._cache.exists() else None
        except ValueError:
            raise Fatal(f"{self._cache}: unexpected end of JSON input") from None

    def share(self):
        with self._lock:
            self._merge()

    def _merge(self):
        """Whichever has every name wins, whoever signed it: at first this server's own, and later the Secret's."""
        api = self._server.api
        found = api.read("secrets/kube-system", self._name)
        theirs = found and pair_in(found)
        if theirs != self.pair:
            pairs = list(filter(None, [theirs, self.pair] if self._shared else [self.pair, theirs]))
            hosts = set().union(*(pki.hosts_of(pair[0]) for pair in pairs))
            fitting = (pair for pair in pairs if pki.hosts_of(pair[0]) == hosts and not pki.ends_soon(pair[0]))
            chosen = next(fitting, None) or self._issue(hosts)
            revision = int(found["metadata"]["resourceVersion"]) if found else 0
            if chosen != theirs and not api.write("secrets/kube-system", self._secret(chosen), revision):
                return
            self._use(chosen)
        self._shared = True

    def _issue(self, hosts):
        return pki.issue(self._server.host.name, self._authority, hosts=sorted(hosts))

    def _secret(self, pair):
        data = dict(zip(PARTS, map(encoded, pair), strict=True))
        names = {NAME_PREFIX + host: host for host in pki.hosts_of(pair[0])}
        metadata = {"name": self._name, "namespace": "kube-system", "annotations": names}
        return {"metadata": metadata, "type": "kubernetes.io/tls", "data": data}

    def _use(self, pair):
        draft = self._cache.with_suffix(".tmp")
        draft.write_bytes(b"".join(pair))  # Python loads a certificate only from a file.
        self.pair, self.context = pair, web.tls(draft)
        draft.write_text(json.dumps(self._secret(pair)))
        draft.replace(self._cache)


def pair_in(secret):
    return tuple(base64.b64decode(secret["data"][part]) for part in PARTS)
