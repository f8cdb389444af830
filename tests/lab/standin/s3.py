"""Send a snapshot to S3, as a request's `s3` field asks. It does not sign: the lab's bucket does not check."""

import base64
import contextlib
import re
import urllib.parse

from . import client
from .process import log
from .web import Refusal

DEFAULTS = {"endpoint": "s3.amazonaws.com", "region": "us-east-1", "timeout": 300}
UNITS = {"ns": 1e-9, "ms": 1e-3, "s": 1, "m": 60, "h": 3600}
IN_SECRET = {"endpoint": "endpoint", "bucket": "bucket", "folder": "folder", "accessKey": "access-key"}


class S3:
    """k3s looks for the bucket before it takes the snapshot."""

    def __init__(self, asked, api):
        parts = re.findall(r"([0-9.]+)([a-z]+)", asked.get("timeout", ""))
        given = {**asked, "timeout": round(sum(float(number) * UNITS[unit] for number, unit in parts), 6)}
        self._settings = {key: value for key, value in given.items() if value and key != "retention"}
        secret = self._settings.pop("configSecret", None)
        if self._settings == DEFAULTS:
            self._settings = from_secret(api, secret)
        bucket = self._settings.get("bucket")
        if not bucket:
            raise unusable("s3 bucket name was not set")
        try:
            status = self._send("HEAD", "")
        except client.NETWORK_ERRORS as error:
            raise unusable(f"failed to test for existence of bucket {bucket}: {error}") from None
        if status != 200:
            raise unusable(f"bucket {bucket} does not exist")

    def upload(self, path, fault):
        """Whether it arrived. Only the log says why not."""
        key = f"{self._settings.get('folder', '')}/{path.name}".lstrip("/")
        try:
            problem = fault["message"] if fault else self._send("PUT", key, path.read_bytes()) != 200 and "refused"
        except client.NETWORK_ERRORS as error:
            problem = error
        if problem:
            log("error", f"Error received during snapshot upload to S3: {problem}")
        return not problem

    def _send(self, method, key, body=None):
        settings = self._settings
        if not settings.get("insecure") or not settings.get("timeout"):
            raise OSError("the lab's bucket takes plain HTTP, and some time")
        scope = f"{settings.get('accessKey')}/20260101/us-east-1/s3/aws4_request"
        headers = {"Authorization": f"AWS4-HMAC-SHA256 Credential={scope}, SignedHeaders=host, Signature=0"}
        with contextlib.closing(client.connect(f"http://{settings['endpoint']}", None, settings["timeout"])) as line:
            line.request(method, urllib.parse.quote(f"/{settings['bucket']}/{key}"), body, headers)
            return line.getresponse().status


def from_secret(api, name):
    if not name:
        raise unusable("s3 configuration was not set")
    secret = api.read("secrets/kube-system", name)
    if not secret:
        raise unusable(f'failed to get config from etcd-s3-config-secret "{name}": secrets "{name}" not found')
    data = {key.removeprefix("etcd-s3-"): base64.b64decode(value).decode() for key, value in secret["data"].items()}
    found = {field: data[key] for field, key in IN_SECRET.items() if key in data}
    return {**DEFAULTS, **found, "insecure": data.get("insecure", "").lower() in ("1", "t", "true")}


def unusable(cause):
    return Refusal(400, f"failed to initialize S3 client: {cause}")
