"""`k3s server --cluster-reset`: make this server the only member of etcd, from a snapshot or from its own data."""

import posixpath
import shutil
import signal
import time
import zipfile

from .bootstrap import stored_values
from .process import Fatal, Shutdown, log
from .server import Server

DONE = (
    "Managed etcd cluster membership has been reset, restart without --cluster-reset flag now. "
    "Backup and delete ${datadir}/server/db on each peer etcd server and rejoin the nodes"
)


class Reset(Server):
    def __init__(self, config):
        super().__init__(config)
        self.embedded = self.member.initialized or not config.get("datastore-endpoint")
        self._snapshot = config.get("cluster-reset-restore-path")

    def run(self):
        self._check_flags()
        if not self.embedded:  # There is nothing to reset, and nothing that ends the process.
            signal.pause()
        # So passwd has the configured tokens before anything is known of the snapshot.
        self._generate()
        self.member.prepare()
        self.store = self.member.store()
        self._listen()
        time.sleep((self.host.fault("reset-slow") or {}).get("seconds", 0))
        try:
            self._replace_data()
        except Fatal as error:
            raise Fatal(f"starting kubernetes: failed to start cluster: start managed database: {error}") from None
        self.member.take_new_name()
        self.member.reset_flag.touch()
        self._write_credentials()
        self.member.start(alone=True)
        self.member.wait_until_voting(alone=True)
        self._rewrite_files()
        if self.static_pods:
            self.static_pods.run_kube_proxy()
        if not self.host.old:
            raise Shutdown(DONE)
        log("info", DONE)

    def _check_flags(self):
        config = self.config
        if not config.on("cluster-reset"):
            raise Fatal("invalid flag use; --cluster-reset required with --cluster-reset-restore-path")
        if config.get("server"):
            raise Fatal(
                "cannot perform cluster-reset while server URL is set - "
                "remove server from configuration before resetting"
            )
        if config.on("disable-etcd"):
            raise Fatal("invalid flag use; --server is required with --disable-etcd")
        # A token-file does not count here.
        if self._snapshot and not config.get("token") and not (self.folder / "token").exists():
            raise Fatal(f"{config.server_dir}/token does not exist, please pass --token to complete the restoration")

    def _replace_data(self):
        if self._snapshot:
            file = self._snapshot_file()
            # k3s takes longer than a second to get here, so two resets never meet at one name.
            while self.member.folder.with_name(old := f"etcd-old-{int(time.time())}").exists():
                time.sleep(0.1)
            try:
                self.member.folder.rename(self.member.folder.with_name(old))
            except OSError as error:
                raise Fatal(f"rename {self.config.server_dir}/db/etcd: {error.strerror.lower()}") from None
            log("info", f"Pre-restore etcd database moved to {self.config.server_dir}/db/{old}")
            self.member.restore(file)
        elif self.member.reset_flag.exists():
            raise Fatal(
                "Managed etcd cluster membership was previously reset, please remove the cluster-reset flag and start "
                f"{self.host.name} normally. If you need to perform another cluster reset, you must first manually "
                f"delete the file at {self.config.server_dir}/db/reset-flag"
            )

    def _snapshot_file(self):
        config, named = self.config, self._snapshot
        if config.on("etcd-s3"):
            log("info", f"Retrieving etcd snapshot {named} from S3")
            raise Fatal("failed to download snapshot from S3: The specified key does not exist.")
        file = self.host.path(posixpath.join(config.server_dir, named))  # k3s works in that folder.
        if not file.exists():
            raise Fatal(f"etcd: snapshot path does not exist: {named}")
        if file.is_dir():
            raise Fatal(f"etcd: snapshot path must be a file, not a directory: {named}")
        if not named.endswith(".zip"):
            return file
        if self.host.old:
            return unzip(file)
        joined = posixpath.normpath(f"{config.get('etcd-snapshot-dir') or config.server_dir + '/db/snapshots'}/{named}")
        if not self.host.path(joined).exists():
            raise Fatal(f"open {joined}: no such file or directory")
        return unzip(self.host.path(joined))

    def _rewrite_files(self):
        """From the restored data, and then passwd from the configuration again. Nothing is saved."""
        stored = self._opened(stored_values(self.store))
        if stored:
            backup = f"tls-{int(time.time())}"
            log("info", f"Cluster reset: backing up certificates directory to {self.config.server_dir}/{backup}")
            shutil.copytree(self.folder / "tls", self.folder / backup, dirs_exist_ok=True)
            self.bootstrap.reconcile(stored, force=True)
        self._generate()


def unzip(file):
    try:
        with zipfile.ZipFile(file) as archive:
            if len(archive.infolist()) != 1:
                raise Fatal("unexpected compressed etcd snapshot contents")
            with archive.open(archive.infolist()[0]) as packed, file.with_suffix("").open("wb") as plain:
                shutil.copyfileobj(packed, plain)
    except zipfile.BadZipFile:
        raise Fatal("zip: not a valid zip file") from None
    return file.with_suffix("")
