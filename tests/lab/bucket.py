"""An S3 bucket for a lab's servers: moto, on the loopback or on the lab's own network. It checks no signature."""

import contextlib
import os
import socket
import subprocess
import sys

import boto3
import botocore.config

from .folder_hosts import FolderHosts
from .host import wait_for
from .system_hosts import NETWORK

NAME, FOLDER, ACCESS_KEY, SECRET_KEY = "backups", "lab/k3s", "LABACCESSKEY", "lab-secret-key"


def start_bucket(lab):
    """It ends with the lab."""
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    address, port = ("127.0.0.1", lab.hosts.port()) if isinstance(lab.hosts, FolderHosts) else (f"{NETWORK}.1", 9000)
    command = [sys.executable, "-m", "moto.server", "-H", address, "-p", str(port)]
    lab._processes.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))

    def listens():
        with contextlib.suppress(OSError), socket.create_connection((address, port), 1):
            return True

    wait_for(listens, lambda: "moto does not listen", 60)
    bucket = Bucket(f"{address}:{port}")
    bucket.create()
    return bucket


class Bucket:
    def __init__(self, endpoint):
        self.settings = {
            "etcd-s3": True,
            "etcd-s3-endpoint": endpoint,
            "etcd-s3-insecure": True,
            "etcd-s3-bucket": NAME,
            "etcd-s3-folder": FOLDER,
            "etcd-s3-access-key": ACCESS_KEY,
            "etcd-s3-secret-key": SECRET_KEY,
        }
        session = boto3.Session(ACCESS_KEY, SECRET_KEY, region_name="us-east-1")
        self._s3 = session.client("s3", endpoint_url=f"http://{endpoint}", config=botocore.config.Config(proxies={}))

    def create(self):
        self._s3.create_bucket(Bucket=NAME)

    def delete(self):
        """With all that is in it. Uploads fail until `create`."""
        for entry in self._s3.list_objects_v2(Bucket=NAME).get("Contents", ()):
            self._s3.delete_object(Bucket=NAME, Key=entry["Key"])
        self._s3.delete_bucket(Bucket=NAME)

    def names(self):
        listed = self._s3.list_objects_v2(Bucket=NAME, Prefix=f"{FOLDER}/", Delimiter="/").get("Contents", ())
        return [entry["Key"].removeprefix(f"{FOLDER}/") for entry in listed]

    def put(self, name, content):
        self._s3.put_object(Bucket=NAME, Key=f"{FOLDER}/{name}", Body=content)

    def get(self, name):
        return self._s3.get_object(Bucket=NAME, Key=f"{FOLDER}/{name}")["Body"].read()
