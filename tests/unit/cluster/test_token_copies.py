"""The search of ConfigMaps and Secrets."""

import base64
import contextlib
import gzip
import urllib.parse

from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.https_transport import Endpoint, cluster_context
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.kube.api import Api
from ansible_collections.k3stoken.fleet.plugins.module_utils._cluster.token_copies import PAGE_LIMIT, search_objects
from support.cluster_checks import fingerprint
from support.https_servers import https_server

OLD = "oldoldold1234567890abcdefold"
CLOUD_INIT = f"#cloud-config\nruncmd:\n- K3S_TOKEN={OLD} sh install.sh\n".encode()


def encoded(content):
    return base64.b64encode(content).decode()


def item(name, **fields):
    return {"metadata": {"name": name, "namespace": "ns"}, **fields}


@contextlib.contextmanager
def api_with(**objects):
    def answer(request):
        url = urllib.parse.urlsplit(request.path)
        query, items = dict(urllib.parse.parse_qsl(url.query)), objects.get(url.path.rpartition("/")[2])
        if items is None:
            return 403, {"message": "forbidden"}
        start = int(query.get("continue", 0))
        end = start + int(query["limit"])
        return 200, {"items": items[start:end], "metadata": {"continue": str(end)} if end < len(items) else {}}

    with https_server(answer) as server:
        yield Api(Endpoint(server.url, cluster_context(server.ca[0]), reply_limit=PAGE_LIMIT), Clock()), server


def test_each_object_that_holds_the_token_is_named_on_whatever_page():
    configmaps = [
        item("plain", data={"a": "b", "init": CLOUD_INIT.decode()}),
        *(item(f"other-{n}", data={"a": "b"}) for n in range(700)),
        item("empty"),
        item("binary", binaryData={"init": encoded(gzip.compress(CLOUD_INIT))}),
    ]
    secrets = [
        item("nested", data={"init": encoded(b'{"cloudInit": "%s"}' % encoded(gzip.compress(CLOUD_INIT)).encode())}),
        item("prod-token", type="cluster.x-k8s.io/secret", data={"value": encoded(OLD.encode()), "none": None}),
    ]

    with api_with(configmaps=configmaps, secrets=secrets) as (api, server):
        search = search_objects(api, [OLD, "another-password-1"])

    assert [(copy["place"], copy["owner"], *copy["tokens"]) for copy in search["found"]] == [
        ("ConfigMap ns/plain", "", fingerprint(OLD)),
        ("ConfigMap ns/binary", "", fingerprint(OLD)),
        ("Secret ns/nested", "", fingerprint(OLD)),
        ("Secret ns/prod-token", "Cluster API", fingerprint(OLD)),
    ]
    assert search["cut_short"] is None
    assert {request.command for request in server.requests} == {"GET"}


def test_pages_shrink_for_large_objects():
    large = [item(f"large-{n}", data={"a": "a b " * 250_000}) for n in range(10)]

    with api_with(configmaps=[*large, item("last", data={"a": OLD})], secrets=[]) as (api, _):
        search = search_objects(api, [OLD])

    assert ([copy["place"] for copy in search["found"]], search["cut_short"]) == (["ConfigMap ns/last"], None)


def test_what_was_not_searched_is_said():
    secrets = [
        item("bomb", data={"a": encoded(gzip.compress(bytes(9_000_000)))}),
        item("b", data={"a": encoded(CLOUD_INIT)}),
    ]

    with api_with(secrets=secrets) as (api, _):
        search, late = search_objects(api, [OLD]), search_objects(api, [OLD], seconds=0)

    assert [copy["place"] for copy in search["found"]] == ["Secret ns/b"]
    assert "not all ConfigMaps could be listed" in search["cut_short"]
    assert "Secret ns/bomb would unpack too far" in search["cut_short"]
    assert "it stopped among the Secrets, after 0 s" in late["cut_short"]
