"""How long a new encryption key takes with 1,000 Secrets, on three real servers over SSH and on one."""

from support.availability import reading
from support.encrypted_secrets import ENCRYPTED, Secrets
from support.frontends import ANSIBLE_DEFAULTS, playbook

from .measure import timed

ON_REAL_BINARY = True


def run(lab):
    for prefix, servers, datastore in (("", 3, "etcd"), ("lone-", 1, "sqlite")):
        cluster = lab.cluster([ENCRYPTED] * servers, datastore=datastore, prefix=prefix)
        Secrets(cluster, 1000)

        def rotate(cluster=cluster):
            given = {"k3stoken_rotate": "encryption-key", "k3stoken_settle": 3, "k3stoken_timeout": 300}
            playbook("rotate", cluster.inventory, env=ANSIBLE_DEFAULTS, **given).succeeded()

        with reading(cluster) as reads:
            seconds = timed(rotate)
        yield f"{servers} on {datastore}: {seconds:.0f} s; {reads.count(False)} of {len(reads)} reads failed"
        for server in cluster.servers:
            server.power_off()
