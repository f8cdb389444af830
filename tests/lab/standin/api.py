"""The few routes of the Kubernetes API that the product and kubectl use."""

import base64
import datetime
import hashlib
import json
import os
import re
import threading
import time
import uuid

from . import accounts, membership, pki, storage, stores, workloads
from .agent import helpers
from .web import Refusal

CORE_KINDS = {"secrets": "Secret", "configmaps": "ConfigMap", "nodes": "Node", "pods": "Pod"}
KINDS = {
    **CORE_KINDS,
    "deployments": "Deployment",
    "events": "Event",
    "poddisruptionbudgets": "PodDisruptionBudget",
    "roles": "Role",
    "rolebindings": "RoleBinding",
}
ROUTE = re.compile(rf"/(?:api|apis/[\w.]+)/v1(?:/namespaces/([^/]+))?/({'|'.join(KINDS)})(?:/([^/]+))?")
EVICTION = re.compile(r"/api/v1/namespaces/([^/]+)/pods/([^/]+)/eviction")
OF_A_KUBELET = re.compile(r".*/(pods(/[^/]+)?|serviceaccounts/[^/]+/token|configmaps/kube-root-ca\.crt)")
TOKEN_REQUEST = re.compile(r"/api/v1/namespaces/([^/]+)/serviceaccounts/([^/]+)/token")
LEASES = re.compile(r"/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases(?:/([^/]+))?")
ENDPOINTS = "/api/v1/namespaces/default/endpoints/kubernetes"
AUTHENTICATION = "authentication.k8s.io/v1"
GROUP = r"system:bootstrappers:[a-z0-9:-]{0,255}[a-z0-9]"
AUTH_PROXY = "system:auth-proxy"
LEASE_SECONDS = 8
CACHE_SECONDS = 10
DISCOVERY = {
    "/api": {"kind": "APIVersions", "versions": ["v1"]},
    "/apis": {"kind": "APIGroupList", "apiVersion": "v1", "groups": []},
    "/api/v1": {
        "kind": "APIResourceList",
        "groupVersion": "v1",
        "resources": [
            {
                "name": name,
                "singularName": kind.lower(),
                "namespaced": name != "nodes",
                "kind": kind,
                "verbs": ["get", "list"],
            }
            for name, kind in CORE_KINDS.items()
        ],
    },
}


class Api:
    def __init__(self, server):
        self.server = server
        self.keys = None  # Set as the API server starts.
        self._cache = {}
        self._evicting = threading.Lock()

    def handle(self, request):
        if self.server.config.on("disable-apiserver") or not self.server.ready:
            raise Refusal(503, "apiserver disabled" if self.server.ready else "apiserver not ready")
        user, groups = self._user(request)
        route, body = request.route, json.loads(request.body or "{}")
        if route in DISCOVERY:
            return 200, DISCOVERY[route]
        if route == "/version":
            return 200, {
                "major": "1",
                "minor": self.server.host.build.version.split(".")[1],
                "gitVersion": self.server.host.build.version,
            }
        if route == "/readyz":
            if self.server.host.name != "rke2":  # Row 40.
                self.server.store.list("/health")
            return 200, b"ok"
        if route == f"/apis/{AUTHENTICATION}/selfsubjectreviews" and not self.server.host.old:
            return 201, {
                **body,
                "status": {"userInfo": {"username": user, "groups": [*groups, "system:authenticated"]}},
            }
        if LEASES.fullmatch(route) and request.command == "PUT" and "system:nodes" in groups:
            name = user.removeprefix("system:node:")
            if stores.get(self.server.store, storage.prefix("nodes") + name):  # A kubelet makes no Lease without it.
                self.renew(f"leases/{name}")
            return 200, {}
        match = ROUTE.fullmatch(route)
        if route == "/api/v1/nodes" and request.command == "POST" and "system:nodes" in groups:
            return 201, self.register(body)
        own = (f"/{kind}/{user.removeprefix('system:node:')}" for kind in ("api/v1/nodes", "kube-node-lease/leases"))
        own_node = request.command == "GET" and route.endswith(tuple(own))
        reads_nodes = request.command == "GET" and match and match[2] == "nodes"
        helper = reads_nodes and user in helpers(self.server.host).values()
        kubelet = "system:nodes" in groups and OF_A_KUBELET.fullmatch(route)
        if "system:masters" not in groups and not (own_node or helper or kubelet or self._is_granted(user, match)):
            namespace, kind, name = match.groups() if match else ("", route.rpartition("/")[2], None)
            verb = {"GET": "get" if name else "list", "POST": "create", "PUT": "update"}.get(
                request.command, request.command.lower()
            )
            message = f'{kind} is forbidden: User "{user}" cannot {verb} resource "{kind}" '
            message += f'in API group "" in the namespace "{namespace}"'
            raise Refusal(403, message, kind=kind)
        if route == f"/apis/{AUTHENTICATION}/tokenreviews":
            return 201, self._review(body)
        if (account := TOKEN_REQUEST.fullmatch(route)) and request.command == "POST":
            return 201, self._account_token(body, *account.groups())
        if (pod := EVICTION.fullmatch(route)) and request.command == "POST":
            return 201, self._evict(body, *pod.groups())
        if route == "/metrics":
            return 200, self.keys.metrics()
        if route == ENDPOINTS:
            return 200, self._endpoints()
        if (lease := LEASES.fullmatch(route)) and request.command == "GET":
            return 200, self._leases(lease[1])
        if not match:
            raise Refusal(404, "the server could not find the requested resource")
        return self._resource(request, body, *match.groups())

    @property
    def takes_anonymous(self):
        return "anonymous-auth=true" in self.server.config.all("kube-apiserver-arg")

    def _user(self, request):
        bearer = request.credential("Bearer")
        user = self._proxied_user(request) or request.certificate_user(self.server.client_ca)
        user = user or (bearer and self.bearer_user(bearer))
        if not user and not (bearer or request.chain) and self.takes_anonymous:
            return "system:anonymous", ["system:unauthenticated"]
        if not user:
            raise Refusal(401, "Unauthorized")
        if "Impersonate-User" in request.headers and "system:masters" in user[1]:
            return request.headers["Impersonate-User"], request.headers.get_all("Impersonate-Group", [])
        return user

    def _is_granted(self, user, route):
        """Any RoleBinding gives its namespace's service accounts every right to that namespace's pods."""
        is_own = route and route[2] == "pods" and user.startswith(f"system:serviceaccount:{route[1]}:")
        return is_own and self.all(f"rolebindings/{route[1]}")

    def _proxied_user(self, request):
        name = request.headers.get("X-Remote-User")
        proxy = name and request.certificate_user(self.server.request_header_ca)
        return (name, request.headers.get_all("X-Remote-Group", [])) if proxy and proxy[0] == AUTH_PROXY else None

    def _account_token(self, body, namespace, name):
        seconds = body.get("spec", {}).get("expirationSeconds", 3600)
        if name != "default":
            raise Refusal(404, f'serviceaccounts "{name}" not found', name=name, kind="serviceaccounts")
        if seconds < 600:
            raise Refusal(422, "spec.expirationSeconds: may not specify a duration less than 10 minutes", "Invalid")
        expires = int(time.time()) + seconds
        token = accounts.issue(self.server.service_keys, namespace, name, expires)
        status = {"token": token, "expirationTimestamp": timestamp(expires)[:19] + "Z"}
        return {"kind": "TokenRequest", "apiVersion": AUTHENTICATION, **body, "status": status}

    def bearer_user(self, token):
        user, until = self._cache.get(token, (None, 0))
        if until < time.monotonic():
            user = accounts.user_of(self.server.service_keys, token) or self._bootstrap_user(token)
            if user and self.server.host.name == "k3s":
                self._cache[token] = user, time.monotonic() + CACHE_SECONDS
        return user

    def _bootstrap_user(self, token):
        token_id, _, secret = token.partition(".")
        found = self.read("secrets/kube-system", f"bootstrap-token-{token_id}")
        if not found or found.get("type") != "bootstrap.kubernetes.io/token":
            return None
        data = {key: base64.b64decode(value).decode(errors="replace") for key, value in found.get("data", {}).items()}
        groups = list(filter(None, data.get("auth-extra-groups", "").split(",")))
        right = (data.get("token-id"), data.get("token-secret"), data.get("usage-bootstrap-authentication"))
        if right == (token_id, secret, "true") and all(re.fullmatch(GROUP, group) for group in groups):
            return f"system:bootstrap:{token_id}", ["system:bootstrappers", *groups]
        return None

    def _review(self, review):
        user = self.bearer_user(review["spec"]["token"])
        status = {"user": {}, "error": "invalid bearer token"}
        if user:
            status = {
                "authenticated": True,
                "user": {"username": user[0], "groups": [*user[1], "system:authenticated"]},
            }
        return {**review, "metadata": {"creationTimestamp": None}, "status": status}

    def _resource(self, request, body, namespace, kind, name):
        folder = f"{kind}/{namespace}" if namespace else kind
        dry = "dryRun" in request.query or body.get("dryRun")
        if request.command == "GET" and not name:
            return 200, self._list(folder, kind, request.query)
        name = name or body["metadata"]["name"]
        found = self.read(folder, name)
        if request.command == "POST":
            metadata = {**body["metadata"], **({"namespace": namespace} if namespace else {})}
            body = workloads.admitted(body) if kind == "pods" else body
            created = None if found else self.write(folder, {**body, "metadata": metadata}, 0, dry)
            if not created:
                raise Refusal(409, f'{kind} "{name}" already exists', "AlreadyExists", name=name, kind=kind)
            return 201, created
        if not found:
            raise Refusal(404, f'{kind} "{name}" not found', name=name, kind=kind)
        if request.command == "GET":
            return 200, found
        expected = body.get("preconditions") or body.get("metadata", {})
        if all(
            expected.get(key, found["metadata"][key]) == found["metadata"][key] for key in ("uid", "resourceVersion")
        ):
            if request.command == "DELETE" and not dry and self._member_of(found):
                return 200, self._start_deletion(found)
            if request.command == "DELETE":
                if kind == "pods":
                    return 200, found if dry else self._delete_pod(found, body)
                if not dry:
                    self._delete(folder, name)
                return 200, {
                    "kind": "Status",
                    "apiVersion": "v1",
                    "metadata": {},
                    "status": "Success",
                    "details": {"name": name, "kind": kind},
                }
            if request.command == "PATCH" and request.headers["Content-Type"] != "application/merge-patch+json":
                raise Refusal(415, "the body of the request was in an unknown format")
            changed = merge_patch(found, body) if request.command == "PATCH" else body
            if written := self.write(folder, changed, int(found["metadata"]["resourceVersion"]), dry):
                return 200, written
        message = f'Operation cannot be fulfilled on {kind} "{name}": the object has been modified; '
        message += "please apply your changes to the latest version and try again"
        raise Refusal(409, message, name=name, kind=kind)

    def _evict(self, eviction, namespace, name):
        options = eviction.get("deleteOptions", {})
        with self._evicting:
            pod = self.read(f"pods/{namespace}", name)
            if not pod:
                raise Refusal(404, f'pods "{name}" not found', name=name, kind="pods")
            if options.get("preconditions", {}).get("uid") not in (None, pod["metadata"]["uid"]):
                raise Refusal(409, "Precondition failed: UID in precondition", name=name, kind="pods")
            workloads.check_budgets(self, pod)
            self._delete_pod(pod, options)
        return {"kind": "Status", "apiVersion": "v1", "metadata": {}, "status": "Success", "code": 201}

    def _delete_pod(self, pod, options):
        """A pod that has a Node stays until its kubelet has ended it."""
        folder, grace = f"pods/{pod['metadata']['namespace']}", options.get("gracePeriodSeconds", 30)
        if grace and pod["spec"].get("nodeName"):
            pod["metadata"].setdefault("deletionTimestamp", timestamp(time.time() + grace)[:19] + "Z")
            return self.write(folder, pod)
        self._delete(folder, pod["metadata"]["name"])
        return pod

    def all(self, folder):
        return self._list(folder, folder.partition("/")[0], {})["items"]

    def _list(self, folder, kind, query):
        limit = int(query.get("limit", 0))
        start = query.get("continue") and base64.b64decode(query["continue"]).decode()
        items, metadata = [], {"resourceVersion": "1"}
        while True:
            rows = self.server.store.list(storage.prefix(folder), start=start, limit=limit and limit - len(items) + 1)
            start = rows.pop()[0] if limit and len(rows) > limit - len(items) else None
            items += [item for row in rows if (item := self._loaded(folder, *row[1:])) and selected(item, query)]
            if not start or len(items) == limit:
                break
        if start:
            metadata["continue"] = base64.b64encode(start.encode()).decode()
        items = [{key: value for key, value in item.items() if key not in ("kind", "apiVersion")} for item in items]
        return {"kind": f"{KINDS[kind]}List", "apiVersion": "v1", "metadata": metadata, "items": items}

    def read(self, folder, name):
        row = stores.get(self.server.store, storage.prefix(folder) + name)
        return row and self._loaded(folder, *row)

    def _loaded(self, folder, value, revision):
        item = storage.load(self.keys.open(value))
        item["metadata"]["resourceVersion"] = str(revision)
        if folder == "nodes":
            ready = item["metadata"]["name"] in self.alive("leases")
            item.setdefault("status", {})["conditions"] = [{"type": "Ready", "status": "True" if ready else "Unknown"}]
        if item["kind"] == "PodDisruptionBudget":
            return workloads.with_status(self, item)
        if has_expired(item) and not self.server.host.fault("no-token-cleaner"):
            self._delete(folder, item["metadata"]["name"])
            return None
        return item

    def write(self, folder, item, revision=None, dry=False):
        item = {"kind": KINDS[folder.split("/")[0]], "apiVersion": "v1", **item}
        created = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        item["metadata"] = {"uid": str(uuid.uuid4()), "creationTimestamp": created, **item["metadata"]}
        for key, value in item.pop("stringData", {}).items():
            item.setdefault("data", {})[key] = stores.encoded(value)
        if not dry:
            value = self.keys.seal(storage.dump(item)) if item["kind"] == "Secret" else storage.dump(item)
            revision = self.server.store.put(storage.prefix(folder) + item["metadata"]["name"], value, revision)
            if revision is None:
                return None
            item["metadata"]["resourceVersion"] = str(revision)
        return item

    def _delete(self, folder, name):
        self.server.store.delete(storage.prefix(folder) + name)
        if folder == "nodes":
            self.forget_node_password(name)
            self.server.store.delete(f"/registry/leases/{name}")

    def _member_of(self, node):
        annotations = node["metadata"].get("annotations", {})
        keys = [f"etcd.{self.server.host.name}.cattle.io/node-{part}" for part in ("name", "address")]
        return node["kind"] == "Node" and keys[0] in annotations and [annotations.get(key) for key in keys]

    def _start_deletion(self, node):
        """An etcd server's Node stays until its member is gone."""
        node["metadata"].setdefault("deletionTimestamp", timestamp(time.time())[:19] + "Z")
        node["metadata"]["finalizers"] = ["wrangler.cattle.io/managed-etcd-controller"]
        self.renew(f"deleting/{node['metadata']['name']}")
        return self.write("nodes", node)

    def finish_deletions(self):
        for name in self._renewals("deleting"):
            if node := self.read("nodes", name):
                membership.remove(self.server.store, *self._member_of(node))
                self._delete("nodes", name)
            self.server.store.delete(f"/registry/deleting/{name}")

    def publish_trust(self):
        """An API server adds its CAs to this ConfigMap, and never takes any out."""
        name, own = "extension-apiserver-authentication", self.server
        bundles = {"client-ca-file": own.client_ca, "requestheader-client-ca-file": own.request_header_ca}
        while True:
            found = self.read("configmaps/kube-system", name) or {
                "metadata": {"name": name, "namespace": "kube-system"}
            }
            data = found.setdefault("data", {})
            for key, bundle in bundles.items():
                known = data.get(key, "")
                data[key] = known + "".join(text for text in map(pki.pem_of, bundle) if text not in known)
            if self.write("configmaps/kube-system", found, int(found["metadata"].get("resourceVersion", 0))):
                return

    def register(self, node):
        """A Node that exists stays the same object."""
        known = (self.read("nodes", node["metadata"]["name"]) or {}).get("metadata", {})
        kept = {key: known[key] for key in ("uid", "creationTimestamp") if key in known}
        return self.write("nodes", {**node, "metadata": {**node["metadata"], **kept}})

    def renew(self, lease):
        self.server.store.put(f"/registry/{lease}", str(time.time()).encode())

    def _renewals(self, kind):
        return {key.rpartition("/")[2]: float(value) for key, value, _ in self.server.store.list(f"/registry/{kind}/")}

    def alive(self, kind):
        return {name: when for name, when in self._renewals(kind).items() if when + LEASE_SECONDS > time.time()}

    def elect(self, name):
        """Whether this server runs the controllers. It does until it stops renewing."""
        if min(self.alive("leaders"), default=name) != name:
            return False
        self.renew(f"leaders/{name}")
        return True

    def _leases(self, name):
        leases = {
            node: {
                "metadata": {"name": node, "namespace": "kube-node-lease"},
                "spec": {"holderIdentity": node, "leaseDurationSeconds": 40, "renewTime": timestamp(when)},
            }
            for node, when in self._renewals("leases").items()
        }
        if name and name not in leases:
            raise Refusal(404, f'leases.coordination.k8s.io "{name}" not found', name=name, kind="leases")
        found = {"kind": "Lease", **leases[name]} if name else {"kind": "LeaseList", "items": list(leases.values())}
        return {"apiVersion": "coordination.k8s.io/v1", "metadata": {}, **found}

    def _endpoints(self):
        """Every API server's address, with the one port of whichever wrote last."""
        alive = self.alive("masterleases")
        addresses = [{"ip": ip} for ip in sorted({server.rpartition(":")[0] for server in alive})]
        ports = [
            {"name": "https", "port": int(server.rpartition(":")[2]), "protocol": "TCP"}
            for server in sorted(alive, key=alive.get)[-1:]
        ]
        metadata = {"name": "kubernetes", "namespace": "default"}
        subsets = [{"addresses": addresses, "ports": ports}]
        return {"kind": "Endpoints", "apiVersion": "v1", "metadata": metadata, "subsets": subsets}

    def apiservers(self):
        [subset] = self._endpoints()["subsets"]
        if any(address["ip"].startswith("127.") for address in subset["addresses"]):
            return list(self.alive("masterleases"))  # Only their ports tell folder hosts apart.
        return [f"{address['ip']}:{subset['ports'][0]['port']}" for address in subset["addresses"]]

    def forget_node_password(self, node):
        self._delete("secrets/kube-system", f"{node}.node-password.{self.server.host.name}")

    def ensure_node_password(self, node, password):
        name = f"{node}.node-password.{self.server.host.name}"
        found = self.read("secrets/kube-system", name)
        known = found and base64.b64decode(found["data"]["hash"]).decode()
        salt, cost = (
            known.split(":")[1:3] if known else (os.urandom(8).hex(), 8 if self.server.host.build.quick else 15)
        )
        parameters = {"n": 2 ** int(cost), "r": 8, "p": 1, "maxmem": 2**26, "dklen": 64}
        digest = hashlib.scrypt(password.encode(), salt=bytes.fromhex(salt), **parameters)
        hashed = f"$1:{salt}:{cost}:8:1:{base64.b64encode(digest).decode().rstrip('=')}"
        if not known:
            secret = {"metadata": {"name": name, "namespace": "kube-system"}, "immutable": True, "type": "Opaque"}
            self.write("secrets/kube-system", {**secret, "stringData": {"hash": hashed}})
        return not known or known == hashed


def timestamp(seconds):
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def has_expired(item):
    """The token cleaner also takes a date that it cannot parse for one that has passed."""
    expiration = item.get("type") == "bootstrap.kubernetes.io/token" and item.get("data", {}).get("expiration")
    try:
        return bool(expiration) and datetime.datetime.fromisoformat(
            base64.b64decode(expiration).decode()
        ) <= datetime.datetime.now(datetime.UTC)
    except (ValueError, TypeError):
        return True


def selected(item, query):
    fields = {"type": item.get("type"), "metadata.name": item["metadata"]["name"]}
    fields["reason"] = item.get("reason")
    fields["spec.nodeName"] = item.get("spec", {}).get("nodeName")
    for values, selector in ((fields, "fieldSelector"), (item["metadata"].get("labels", {}), "labelSelector")):
        for term in filter(None, query.get(selector, "").split(",")):
            key, equals, value = term.partition("=")
            if key not in values or (equals and values[key] != value):
                return False
    return True


def merge_patch(target, patch):
    if not isinstance(patch, dict):
        return patch
    target = target if isinstance(target, dict) else {}
    merged = {**target, **{key: merge_patch(target.get(key), value) for key, value in patch.items()}}
    return {key: value for key, value in merged.items() if value is not None}
