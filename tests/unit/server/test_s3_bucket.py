import base64
import contextlib
import datetime
import io
import json
import time
import tracemalloc
import urllib.parse

import botocore.auth
import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._clock import Clock
from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError
from ansible_collections.k3stoken.fleet.plugins.module_utils._proxy_settings import proxy_from
from ansible_collections.k3stoken.fleet.plugins.module_utils._server.k3s_server import Server
from ansible_collections.k3stoken.fleet.plugins.module_utils._server.s3_bucket import bucket_of
from ansible_collections.k3stoken.fleet.plugins.module_utils._snapshots.s3_client import Place
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from lab.bucket import start_bucket
from lab.standin import pki
from support.https_servers import https_server
from support.node_trees import CONFIG, ENV, UNIT, node_in, unit
from support.proxies import tunnel

CA = pki.issue("s3-ca", ca=True)
KEYS = {"access-key": "ACCESSKEY", "secret-key": "very/secret+key"}
NO_KEYS = dict.fromkeys(KEYS)
TLS = "/var/lib/rancher/k3s/server/tls"


def server_with(root, config, files=None):
    return Server(node_in(root, {UNIT: unit("server"), CONFIG: json.dumps(config), **(files or {})}), Clock())


def bucket_at(root, s3, settings=None, files=None):
    given = {"endpoint": f"127.0.0.1:{s3.port}", "endpoint-ca": "/ca.pem", "bucket": "backups", **KEYS}
    config = {f"etcd-s3-{key}": value for key, value in {**given, **(settings or {})}.items() if value is not None}
    return bucket_of(server_with(root, {"etcd-s3": True, **config}, {"/ca.pem": CA[0], **(files or {})}))


def fetched(bucket, name="one"):
    bucket.download(name, into := io.BytesIO())
    return into.getvalue()


def page(*keys, onward=None):
    entry = "<Contents><Key>{}</Key><Size>3</Size><LastModified>1970-01-01T00:01:00.000Z</LastModified></Contents>"
    more = f"<IsTruncated>true</IsTruncated><NextContinuationToken>{onward}</NextContinuationToken>" if onward else ""
    return 200, f"<ListBucketResult>{''.join(map(entry.format, keys))}{more}</ListBucketResult>".encode()


def assert_signed(request, *keys, region="us-east-1"):
    """As botocore would have signed it."""
    headers = {name: value for name, value in request.headers.items() if name.startswith("x-amz-")}
    twin = AWSRequest("GET", f"https://{request.headers['host']}{request.path}", headers)
    twin.context["timestamp"] = moment = headers["x-amz-date"]
    signer = botocore.auth.S3SigV4Auth(Credentials(*keys), "s3", region)
    signature = signer.signature(signer.string_to_sign(twin, signer.canonical_request(twin)), twin)
    names = signer.signed_headers(signer.headers_to_sign(twin))
    expected = f"AWS4-HMAC-SHA256 Credential={signer.scope(twin)}, SignedHeaders={names}, Signature={signature}"
    assert request.headers["authorization"] == expected
    assert headers.get("x-amz-security-token") == signer.credentials.token
    assert abs(datetime.datetime.fromisoformat(moment).timestamp() - time.time()) < 600


@pytest.fixture
def s3():
    with https_server(lambda request: (200, b"data"), CA) as running:
        yield running


def test_there_is_no_bucket_unless_etcd_s3_is_on(tmp_path):
    assert bucket_of(server_with(tmp_path, {"etcd-s3": False, "etcd-s3-bucket": "backups"})) is None


def test_a_server_that_never_started_lists_and_fetches_its_own_folder(lab):
    moto, names = start_bucket(lab), ["a b+c%é.zip", "plain"]
    for name in (*names, ".metadata/plain", "other/plain"):
        moto.put(name, name.encode())
    moto.put("", b"")
    bucket = bucket_of(server_with(lab.directory / "node", moto.settings))

    assert [(each.name, each.size) for each in bucket.snapshots()] == [(name, len(name.encode())) for name in names]
    assert [fetched(bucket, name).decode() for name in names] == names
    assert bucket.url("plain") == "s3://backups/lab/k3s/plain"
    with pytest.raises(K3sTokenError, match="404 NoSuchKey for s3://backups/lab/k3s/gone"):
        fetched(bucket, "gone")


def test_every_page_is_read_and_every_request_is_signed(tmp_path):
    def answer(request):
        query = urllib.parse.parse_qs(urllib.parse.urlsplit(request.path).query)
        return page("a b/é/2") if query.get("continuation-token") == ["x+/= ~"] else page("a b/é/1", onward="x+/= ~")

    with https_server(answer, CA) as s3:
        settings = {"folder": "a b//é/", "region": "eu-west-3", "session-token": "SESSION"}
        bucket = bucket_at(tmp_path, s3, settings)
        assert bucket.snapshots() == [("1", 3, 60.0), ("2", 3, 60.0)]
        fetched(bucket, "x+y=~?.zip")

    assert urllib.parse.unquote(s3.requests[2].path) == "/backups/a b/é/x+y=~?.zip"
    for request in s3.requests:
        assert_signed(request, *KEYS.values(), "SESSION", region="eu-west-3")


PROFILES = "[default]\naws_access_key_id = A\naws_secret_access_key = b%\n[other]\n  aws_access_key_id=C\n"
PROFILES += "aws_secret_access_key=d\naws_session_token=e=\n"


@pytest.mark.parametrize(
    ("files", "keys"),
    [
        ({ENV: "AWS_ACCESS_KEY_ID=X\nAWS_SECRET_ACCESS_KEY=y\nAWS_SESSION_TOKEN=z\n"}, ("X", "y", "z")),
        ({"/root/.aws/credentials": PROFILES}, ("A", "b%")),
        ({"/root/.aws/credentials": "\ufeff" + PROFILES.replace("\n", "\r\n")}, ("A", "b%")),
        ({ENV: "HOME=/h\nAWS_PROFILE=other\n", "/h/.aws/credentials": PROFILES}, ("C", "d", "e=")),
        ({ENV: "AWS_SHARED_CREDENTIALS_FILE=/keys\n", "/keys": PROFILES}, ("A", "b%")),
    ],
)
def test_keys_come_from_where_k3s_finds_them(tmp_path, s3, files, keys):
    fetched(bucket_at(tmp_path, s3, NO_KEYS, files))

    assert_signed(s3.requests[0], *keys)


@pytest.mark.parametrize(
    ("settings", "files"),
    [
        ({"endpoint-ca": base64.b64encode(CA[0]).decode()}, {}),
        ({"endpoint-ca": "/other.pem /ca.pem"}, {"/other.pem": pki.issue("other", ca=True)[0]}),
        ({"endpoint-ca": None, "skip-ssl-verify": True}, {}),
        ({"endpoint-ca": None}, {ENV: "SSL_CERT_FILE=/ca.pem\n"}),
    ],
)
def test_the_endpoint_is_trusted_as_the_settings_say(tmp_path, s3, settings, files):
    assert fetched(bucket_at(tmp_path, s3, settings, files)) == b"data"


@pytest.mark.parametrize(
    ("settings", "files", "cause"),
    [
        (NO_KEYS, {}, "no keys"),
        (NO_KEYS, {"/root/.aws/credentials": KEYS["secret-key"]}, "not a credentials file"),
        ({"access-key": "ACCESSKEY\nx"}, {}, "line break"),
        ({"bucket": None}, {}, "etcd-s3-bucket"),
        ({"endpoint": "https://ACCESSKEY@127.0.0.1"}, {}, "HOST:PORT"),
        ({"endpoint": "127.0.0.1:99999"}, {}, "HOST:PORT"),
        ({"endpoint-ca": "/missing"}, {}, "holds no certificate"),
        ({"endpoint-ca": None}, {}, "not trusted"),
        ({"proxy": "socks5://me:ACCESSKEY@127.0.0.1:1"}, {}, "proxy"),
    ],
)
def test_settings_that_cannot_work_name_the_way_out_and_no_key(tmp_path, s3, settings, files, cause):
    with pytest.raises(K3sTokenError, match=f"{cause}.*k3stoken_snapshot_src") as caught:
        fetched(bucket_at(tmp_path, s3, settings, files))

    assert not s3.requests
    assert not any(key in repr(caught.value) for key in KEYS.values())


def cut_short(request):
    request.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\ndata")


def drip(request):
    request.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
    while True:
        request.wfile.write(b"x")
        time.sleep(0.05)


@pytest.mark.parametrize(
    ("answer", "timeout", "cause"),
    [
        (cut_short, "1m", "cut short"),
        (drip, "300ms", "ran out of time"),
        (lambda _: (403, b"<Error><Code>Denied</Code><Message>ACCESSKEY</Message></Error>"), "1m", "403 Denied for"),
        (lambda _: (307, b"", {"Location": "/elsewhere"}), "1m", "answered 307"),
    ],
)
def test_a_bad_reply_is_an_error(tmp_path, answer, timeout, cause):
    with https_server(answer, CA) as s3, pytest.raises(K3sTokenError, match=cause) as caught:
        fetched(bucket_at(tmp_path, s3, {"timeout": timeout}))

    assert "ACCESSKEY" not in str(caught.value)


@pytest.mark.parametrize("reply", [(200, b"<html/>"), (200, b"{}"), page("one", onward="again")])
def test_what_is_no_listing_is_not_taken_for_an_empty_bucket(tmp_path, reply):
    with https_server(lambda _: reply, CA) as s3, pytest.raises(K3sTokenError, match="does not answer as S3"):
        bucket_at(tmp_path, s3).snapshots()


def test_a_download_is_streamed(tmp_path):
    content = bytes(32 << 20)
    with https_server(lambda _: (200, content), CA) as s3, (tmp_path / "got").open("wb") as into:
        bucket = bucket_at(tmp_path, s3)
        tracemalloc.start()
        bucket.download("one", into)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert into.tell() == len(content)

    assert peak < 8 << 20


def test_with_no_region_set_the_bucket_names_its_own(tmp_path):
    replies = iter([(400, b"", {"x-amz-bucket-region": "eu-north-1"}), (200, b"data")])
    with https_server(lambda _: next(replies), CA) as s3:
        assert fetched(bucket_at(tmp_path, s3, {"region": ""})) == b"data"

    assert_signed(s3.requests[1], *KEYS.values(), region="eu-north-1")


@pytest.mark.parametrize("named_by", ["setting", "variable"])
def test_a_proxy_carries_the_request_to_the_bucket_s_own_host(tmp_path, named_by):
    login = base64.b64encode(b"me:p@ss").decode()
    with https_server(lambda _: (200, b"data"), CA, ["backups.s3.test"]) as s3, tunnel(login=login) as proxy:
        url = proxy.url.replace("//", "//me:p%40ss@")
        settings = {"endpoint": f"s3.test:{s3.port}", "bucket-lookup-type": "DNS"}
        given = ({**settings, "proxy": url}, {}) if named_by == "setting" else (settings, {ENV: f"HTTPS_PROXY={url}"})
        assert fetched(bucket_at(tmp_path, s3, *given)) == b"data"

    assert proxy.asked[0].startswith(f"CONNECT backups.s3.test:{s3.port} ")
    assert s3.requests[0].path == "/one"


@pytest.mark.parametrize(
    ("host", "no_proxy", "direct"),
    [
        ("s3.test", "", False),
        ("s3.test", "*", True),
        ("s3.test", "other, TEST", True),
        ("s3.test", "3.test", False),
        ("s3.test", ".s3.test", False),
        ("b.s3.test", "*.s3.test", True),
        ("s3.test", "s3.test:443", True),
        ("s3.test", "s3.test:80", False),
        ("10.1.2.3", "10.0.0.0/8", True),
        ("10.1.2.3", "2.3,fd00::/8", False),
        ("127.0.0.2", "", True),
        ("localhost", "", True),
    ],
)
def test_no_proxy_is_read_as_go_reads_it(host, no_proxy, direct):
    environment = {"https_proxy": "proxy:3128", "HTTP_PROXY": "other", "NO_PROXY": no_proxy}

    assert proxy_from(environment, host, 443, secure=True) == (None if direct else "http://proxy:3128")


@pytest.mark.parametrize(
    ("place", "origin"),
    [
        (Place("s3.amazonaws.com", "b", region="eu-west-1"), ("b.s3.dualstack.eu-west-1.amazonaws.com", "")),
        (Place("s3.amazonaws.com", "b.c"), ("s3.dualstack.us-east-1.amazonaws.com", "/b.c")),
        (Place("oss-cn-beijing.aliyuncs.com", "b"), ("b.oss-cn-beijing.aliyuncs.com", "")),
        (Place("storage.googleapis.com", "b", lookup="path"), ("storage.googleapis.com", "/b")),
        (Place("minio.test:443", "b"), ("minio.test", "/b")),
    ],
)
def test_the_bucket_is_looked_up_as_k3s_does(place, origin):
    assert place.origin() == origin


@contextlib.contextmanager
def server_with_secret(root, s3, config):
    given = {"endpoint": f"127.0.0.1:{s3.port}", "bucket": "hidden", "endpoint-ca-name": "cas", "timeout": "?", **KEYS}
    objects = {
        "secrets/s3": {f"etcd-s3-{key}": base64.b64encode(value.encode()).decode() for key, value in given.items()},
        "configmaps/cas": {"ca.pem": CA[0].decode()},
    }
    with https_server(lambda request: (200, {"data": objects[request.path.split("kube-system/")[1]]}), CA) as api:
        admin = pki.issue("admin", CA)
        files = {
            f"{TLS}/server-ca.crt": CA[0],
            f"{TLS}/client-admin.crt": admin[0],
            f"{TLS}/client-admin.key": admin[1],
        }
        named = {"etcd-s3": True, "etcd-s3-config-secret": "s3", "https-listen-port": api.port}
        yield server_with(root, {**named, **config}, files)


def test_the_config_secret_is_read_while_the_api_is_up(tmp_path, s3):
    with server_with_secret(tmp_path, s3, {"etcd-s3-retention": 9, "etcd-s3-timeout": "300s"}) as server:
        assert fetched(bucket_of(server)) == b"data"

    assert s3.requests[0].path == "/hidden/one"
    with pytest.raises(K3sTokenError, match=r"only while the API is up.*k3stoken_snapshot_src"):
        bucket_of(server)


def test_any_other_setting_hides_the_config_secret(tmp_path, s3):
    with server_with_secret(tmp_path, s3, {"etcd-s3-folder": "f"}) as server, pytest.raises(K3sTokenError) as caught:
        bucket_of(server)

    assert "etcd-s3-bucket is not set" in caught.value.cause
