"""Every secret that k3s and RKE2 keep. A revocation's plan, its proof and the manual's table are made from this."""

from __future__ import annotations

import enum
import typing as t

from .._tokens.bootstrap_data import ENCRYPTION_CONFIG, ENCRYPTION_STATE, IPSEC_KEY, PASSWD
from .._tokens.ca_file_names import CA_NAMES, CLIENT_CA, SERVICE_KEY
from .revocation_state import CLIENTS, EVERYTHING, RevokeMode

NODE_PASSWORD = "/etc/rancher/node/password"
KUBELET_KEY = "agent/client-kubelet.key"


class Place(enum.Enum):
    BOOTSTRAP_DATA = "the bootstrap data"
    SERVER_DISK = "a server's disk"
    NODE_DISK = "every node's disk"
    SECRETS = "the cluster's Secrets and ConfigMaps"


class Reader(enum.Enum):
    """Who else can have read a secret. Whoever has a server or the server token must be taken to have them all."""

    ADMIN = "an admin"
    WORKER = "a worker"


class Proof(enum.Enum):
    """How a run shows, on each server, that a secret is no longer in use."""

    SERVER_TOKEN = "the server refuses the old token"
    AGENT_TOKEN = "the server refuses the old agent token"
    BOOTSTRAP_TOKEN = "the server refuses one of the old tokens"
    ACCOUNT_TOKEN = "the API refuses an old token"
    CLIENT_CERTIFICATE = "the supervisor and the API refuse the old admin certificate"
    PROXY_CERTIFICATE = "the API refuses the old proxy certificate"
    ETCD_CERTIFICATE = "etcd refuses the old certificate"
    CA_FILES = "the files are the new ones"
    KEY_FILES = "no file has an old key"
    SERVING_KEY = "the certificate in use has another key"
    IPSEC_KEY = "the supervisor gives agents another key"
    ENCRYPTION_KEY = "no server has an old key, and no stored Secret names one"
    PUBLISHED_TRUST = "the ConfigMap holds no retired CA"


class LeakableSecret(t.NamedTuple):
    name: str
    place: Place
    readers: tuple[Reader, ...]
    ended_by: t.Optional[RevokeMode]  # The cheaper mode that ends it. None where only the user can.
    proofs: tuple[Proof, ...] = ()
    stored_files: tuple[str, ...] = ()  # Its files in the bootstrap data.
    key_files: tuple[str, ...] = ()  # From the data directory. {} is k3s or rke2. No release has them all.
    survives_new_ca: bool = False  # Whether k3s would go on with the same keys, unless their files are removed.
    advice: str = ""  # What the user does, where no mode ends it.

    def is_ended_in(self, mode: RevokeMode) -> bool:
        return self.ended_by in (CLIENTS, mode)


def _server_keys(*stems: str) -> tuple[str, ...]:
    return tuple(f"server/tls/{stem}.key" for stem in stems)


def _pairs(stems: t.Iterable[str]) -> tuple[str, ...]:
    return tuple(f"{stem}.{part}" for stem in stems for part in ("crt", "key"))


_ADMIN, _WORKER = Reader.ADMIN, Reader.WORKER
_NODE_STEMS = ("client-kubelet", "serving-kubelet", "client-kube-proxy", "client-{}-controller")

SERVER_TOKEN = LeakableSecret(
    "the server token", Place.BOOTSTRAP_DATA, (), EVERYTHING, (Proof.SERVER_TOKEN,), stored_files=(PASSWD,)
)
AGENT_TOKEN = LeakableSecret("the agent token", Place.BOOTSTRAP_DATA, (_WORKER,), CLIENTS, (Proof.AGENT_TOKEN,))
IPSEC = LeakableSecret(
    "the IPsec key",
    Place.BOOTSTRAP_DATA,
    (_WORKER,),
    EVERYTHING,
    (Proof.IPSEC_KEY,),
    stored_files=(IPSEC_KEY,),
    key_files=(f"server/{IPSEC_KEY}",),
)
ENCRYPTION = LeakableSecret(
    "the key that encrypts Secrets",
    Place.BOOTSTRAP_DATA,
    (),
    EVERYTHING,
    (Proof.ENCRYPTION_KEY,),
    stored_files=(ENCRYPTION_CONFIG, ENCRYPTION_STATE),
)
NODE_KEYS = LeakableSecret(
    "every node's private keys",
    Place.NODE_DISK,
    (_WORKER,),
    CLIENTS,
    (Proof.KEY_FILES,),
    # Before 2025, each server gave the keys in its own folder to all of its agents.
    key_files=(*(f"agent/{stem}.key" for stem in _NODE_STEMS), *_server_keys(*_NODE_STEMS)),
    survives_new_ca=True,
)

LEAKABLE_SECRETS = (
    LeakableSecret(
        "every client certificate, and every kubeconfig that has one",
        Place.SERVER_DISK,
        (_ADMIN, _WORKER),
        CLIENTS,
        (Proof.CLIENT_CERTIFICATE, Proof.KEY_FILES),
        key_files=_server_keys(
            *("client-admin", "client-supervisor", "client-controller", "client-scheduler"),
            *("client-kube-apiserver", "client-{}-cloud-controller"),
        ),
    ),
    LeakableSecret("every bootstrap token", Place.SECRETS, (_ADMIN, _WORKER), CLIENTS, (Proof.BOOTSTRAP_TOKEN,)),
    AGENT_TOKEN,
    LeakableSecret(
        "the client CA", Place.BOOTSTRAP_DATA, (), CLIENTS, (Proof.CA_FILES,), stored_files=_pairs([CLIENT_CA])
    ),
    NODE_KEYS,
    LeakableSecret("the key in the servers' serving Secret", Place.SECRETS, (_ADMIN,), CLIENTS, (Proof.SERVING_KEY,)),
    LeakableSecret(
        "the trust of metrics-server and its like in the old CAs", Place.SECRETS, (), CLIENTS, (Proof.PUBLISHED_TRUST,)
    ),
    SERVER_TOKEN,
    LeakableSecret(
        "the other four CAs, and so the CA hash",
        Place.BOOTSTRAP_DATA,
        (),
        EVERYTHING,
        (Proof.CA_FILES,),
        stored_files=_pairs(stem for stem in CA_NAMES if stem != CLIENT_CA),
    ),
    LeakableSecret(
        "every service-account token, and the key that signs them",
        Place.BOOTSTRAP_DATA,
        (_ADMIN, _WORKER),
        EVERYTHING,
        (Proof.ACCOUNT_TOKEN, Proof.KEY_FILES),
        stored_files=(SERVICE_KEY,),
        key_files=_server_keys("service", "service.current"),
    ),
    LeakableSecret(
        "the old serving certificates, with which a thief can pose as a kubelet or a server until they expire",
        Place.NODE_DISK,
        (_ADMIN, _WORKER),
        EVERYTHING,
        (Proof.CA_FILES,),
    ),
    LeakableSecret(
        "the certificates of etcd, of the API server and of its proxy",
        Place.SERVER_DISK,
        (),
        EVERYTHING,
        (Proof.PROXY_CERTIFICATE, Proof.ETCD_CERTIFICATE, Proof.KEY_FILES),
        key_files=_server_keys(
            *("serving-kube-apiserver", "client-auth-proxy"),
            *("etcd/client", "etcd/server-client", "etcd/peer-server-client"),
        ),
    ),
    LeakableSecret(
        "the certificates that the control plane shows on the loopback",
        Place.SERVER_DISK,
        (),
        EVERYTHING,
        (Proof.KEY_FILES,),
        # Older releases sign these themselves, and so no new CA replaces them.
        key_files=_server_keys(
            *("kube-scheduler/kube-scheduler", "kube-controller-manager/kube-controller-manager"),
            "temporary-certs/apiserver-loopback-client__",
        ),
        survives_new_ca=True,
    ),
    LeakableSecret(
        "the node passwords that k3s has generated",
        Place.NODE_DISK,
        (),
        EVERYTHING,
        (Proof.KEY_FILES,),
        key_files=(NODE_PASSWORD,),
        survives_new_ca=True,
    ),
    IPSEC,
    ENCRYPTION,
    LeakableSecret(
        "the content of your own Secrets",
        Place.SECRETS,
        (_ADMIN, _WORKER),
        None,
        advice="Change the values. A worker can read those that its pods use.",
    ),
    LeakableSecret(
        "the credentials in registries.yaml and vpn-auth",
        Place.NODE_DISK,
        (_WORKER,),
        None,
        advice="Change them at the registry or the VPN, and then on each node.",
    ),
    LeakableSecret(
        "the credentials of an external datastore and of S3",
        Place.SERVER_DISK,
        (),
        None,
        advice="Change them at the datastore or the bucket, and then on each server.",
    ),
    LeakableSecret(
        "a node's WireGuard key",
        Place.NODE_DISK,
        (),
        None,
        advice="Reboot the node, since flannel keeps that key in /run.",
    ),
    LeakableSecret(
        "older snapshots, and the keyring that opens them",
        Place.SERVER_DISK,
        (),
        None,
        advice="They hold the revoked keys, and the Secrets of their time. Delete them once you need no way back.",
    ),
)


def ended_in(mode: RevokeMode) -> list[LeakableSecret]:
    return [secret for secret in LEAKABLE_SECRETS if secret.is_ended_in(mode)]


def key_files_of(secrets: t.Iterable[LeakableSecret], distribution: str) -> list[str]:
    return [path.format(distribution) for secret in secrets for path in secret.key_files]


def unknown_files(stored: t.Iterable[str]) -> list[str]:
    known = {path for secret in LEAKABLE_SECRETS for path in secret.stored_files}
    return [name for name in stored if name not in known]
