"""Have k3s send a snapshot to the cluster's bucket, and remember an upload that failed until one succeeds."""

from __future__ import annotations

import contextlib
import json
import re
import shlex

from .._errors import ClusterError, NodeError
from .._facts.survey import S3Facts
from .._node.service_manager import log_from_now
from .._node.syntax.text_with_origin import plain
from .._printable_text import printable
from .k3s_server import Server
from .s3_settings import FLAGS, S3Settings, configured
from .save_snapshot import SNAPSHOT_TIMEOUT, save_command, take_snapshot

_OWED = "k3stoken/upload-owed.json"
_SCRIPT = "k3stoken/upload.sh"
_OLD_FLAGS = ("endpoint", "endpoint_ca", "skip_ssl_verify", "bucket", "region", "folder", "insecure")
_FOR_S3 = re.compile(r"(?i:(https?|no)_proxy)|(AWS|SSL_CERT)_[A-Z_]+")
_FAILURE = re.compile(r"(?:during snapshot upload to S3|Unable to initialize S3 client): (.*?)\"?$")


def survey_s3(server: Server) -> S3Facts | None:
    settings = configured(server.node)
    if not settings or server.datastore != "etcd":  # k3s uploads only etcd's snapshots.
        return None
    return {"place": _place(settings), "owed": _owed(server).get("rotation")}


def save_to_s3(server: Server, name: str, password: str, rotation: str) -> str:
    """Says what came of it. A failed upload is only recorded, and leaves the snapshot on this server."""
    settings = configured(server.node)
    if not settings:
        raise NodeError("etcd-s3 was turned off on this server during the run", "Run again.")
    try:
        _upload(server, name, password, settings)
    except ClusterError as error:
        cause = f"{_place(settings)}: {_without_keys(error.cause, settings)}"
        server.node.machine.write(server.path(_OWED), json.dumps({"rotation": rotation, "cause": cause}).encode())
        if not any(file.startswith(name) for file in server.node.machine.listdir(server.snapshot_directory)):
            take_snapshot(server, name, password)
        return f"could not send it to {cause}"
    server.node.machine.remove(server.path(_OWED))
    return f"sent it to {_place(settings)}"


def confirm_upload(server: Server) -> None:
    if owed := _owed(server):
        raise ClusterError(
            f"The token is in place, but the snapshot that it opens did not reach {owed['cause']}",
            "The snapshots there need the token of their time. Fix the bucket or the etcd-s3 settings, "
            "then run again or run sync: either only uploads.",
        )


def _owed(server: Server) -> dict[str, str]:
    content = server.read(_OWED)
    if content is None:
        return {}
    with contextlib.suppress(ValueError, KeyError, TypeError):
        recorded = json.loads(content)
        return {key: printable(str(recorded[key])) for key in ("rotation", "cause")}
    return {"rotation": "", "cause": "the bucket"}


def _place(settings: S3Settings) -> str:
    if settings.in_secret:
        return f"the S3 bucket that the Secret {printable(settings.config_secret)} names"
    return printable(f"s3://{settings.bucket}/{settings.folder}".rstrip("/"))


def _upload(server: Server, name: str, password: str, settings: S3Settings) -> None:
    node = server.node
    # k3s gives its timeout once to the look for the bucket, and once to the upload.
    timeout = SNAPSHOT_TIMEOUT + 2 * max(settings.timeout, 0)
    log = log_from_now(node, server.clock.now())
    directory = node.setting("etcd-snapshot-dir")
    copies = server.supervisor.save_snapshot(password, name, directory, _as_request(settings), timeout)
    if copies > 1:
        return
    lines = log() if copies else _upload_by_command(server, name, settings, timeout)
    # The old command ends with status 0 also when the upload has failed.
    if copies or not any("S3 upload complete" in line for line in lines):
        causes = [match[1].replace('\\"', '"') for line in lines if (match := _FAILURE.search(line))]
        unknown = "k3s did not say why" if copies else f"`{node.distribution.name} etcd-snapshot save` did not say why"
        raise ClusterError(causes[-1] if causes else unknown, "Check the server's log.")


def _as_request(settings: S3Settings) -> dict[str, object]:
    """With the defaults too: k3s takes a config secret only where all else equals them."""
    return {
        "accessKey": settings.access_key,
        "bucket": settings.bucket,
        "bucketLookup": settings.bucket_lookup_type,
        "configSecret": settings.config_secret,
        "endpoint": settings.endpoint,
        "endpointCA": settings.endpoint_ca,
        "folder": settings.folder,
        "insecure": settings.insecure,
        "proxy": settings.proxy,
        "region": settings.region,
        "retention": 0,
        "secretKey": settings.secret_key,
        "sessionToken": settings.session_token,
        "skipSSLVerify": settings.skip_ssl_verify,
        "timeout": f"{round(settings.timeout * 1e9)}ns",
    }


def _upload_by_command(server: Server, name: str, settings: S3Settings, timeout: float) -> list[str]:
    """What the command logged. The keys, and a proxy's password, reach it through a private file."""
    node, machine, path = server.node, server.node.machine, server.path(_SCRIPT)
    variables = {key: plain(value) for key, value in node.launch.environment.items() if _FOR_S3.fullmatch(key)}
    variables.update(AWS_ACCESS_KEY_ID=settings.access_key, AWS_SECRET_ACCESS_KEY=settings.secret_key)
    script = [f"export {key}={shlex.quote(value)}" for key, value in variables.items()]
    script += [f"cd {shlex.quote(machine.locate(node.launch.directory))}", 'exec "$@"']
    flags = ["--etcd-s3", f"--etcd-s3-timeout={round(settings.timeout * 1000)}ms"]
    flags += [f"--{FLAGS[field]}={getattr(settings, field)}" for field in _OLD_FLAGS]
    machine.write(path, "\n".join(script).encode(errors="surrogateescape"))
    try:
        done = machine.run(["sh", machine.locate(path), *save_command(server, name), *flags], timeout)
    finally:
        machine.remove(path)
    return f"{done.stdout}\n{done.stderr}".splitlines()


def _without_keys(text: str, settings: S3Settings) -> str:
    for key in sorted(filter(None, (settings.access_key, settings.secret_key, settings.session_token)), key=len)[::-1]:
        text = text.replace(key, "********")
    return printable(re.sub(r"://\S*@", "://********@", text))[:600]
