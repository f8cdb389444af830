"""New CAs, made or read on the controller. Their keys are never written to its disk."""

from __future__ import annotations

import datetime
import os
import typing as t

from .._errors import InputError
from .._node.files_and_commands import Machine
from .._tokens.ca_file_names import CA_NAMES, SERVICE_KEY
from .._tokens.ca_hash import as_k3s_writes
from .._tokens.certificates import Certificate, parse_certificates
from .._tokens.text_files import decode_text

try:
    from cryptography import exceptions, x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec, rsa
except ImportError:  # ansible-core needs it, so only tools that import every file get here.
    pass

_LIFE, _BACKDATED = datetime.timedelta(days=3650), datetime.timedelta(hours=1)
_NOT_WHOLE = "is not whole PEM certificates"
_CURVES = ("secp256r1", "secp384r1", "secp521r1")


def new_ca_files(stems: t.Collection[str], distribution: str, now: float, folder: str | None) -> dict[str, str]:
    """Each file's text, by its path in a server's folder."""
    files, moment = {}, datetime.datetime.fromtimestamp(int(now), datetime.timezone.utc)
    for stem in stems:
        name = f"{CA_NAMES[stem].format(distribution)}-ca@{int(now)}"
        pair = _read(os.path.join(folder, stem.removeprefix("tls/")), moment) if folder else _make(name, moment)
        files[f"{stem}.crt"], files[f"{stem}.key"] = pair
    if len(stems) == len(CA_NAMES):
        files[SERVICE_KEY] = _pem(rsa.generate_private_key(65537, 2048))
    return files


def _make(common_name: str, now: datetime.datetime) -> tuple[str, str]:
    """In the form of k3s's own. It renews a certificate whose issuer's key id is not the CA's."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)])
    usage = x509.KeyUsage(
        digital_signature=True,
        key_encipherment=True,
        key_cert_sign=True,
        **dict.fromkeys(
            ("content_commitment", "data_encipherment", "key_agreement", "crl_sign", "encipher_only", "decipher_only"),
            False,
        ),
    )
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - _BACKDATED)
        .not_valid_after(now - _BACKDATED + _LIFE)
        .add_extension(usage, critical=True)
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    return certificate.public_bytes(serialization.Encoding.PEM).decode(), _pem(key)


def _read(stem: str, now: datetime.datetime) -> tuple[str, str]:
    """k3s checks none of this when it is forced, and then no server starts."""
    bundle, private = (_content(f"{stem}.{part}") for part in ("crt", "key"))
    try:
        begun, bundle = bundle.count(b"BEGIN CERTIFICATE"), as_k3s_writes(bundle)
        parsed = parse_certificates(bundle)
        chain = [x509.load_der_x509_certificate(each.der) for each in parsed]
        problem = _unfit(parsed, chain, now) if len(chain) == begun else _NOT_WHOLE
    except (InputError, ValueError, x509.DuplicateExtension, x509.InvalidVersion):
        problem = _NOT_WHOLE
    if problem:
        raise InputError(f"{stem}.crt {problem}", "Give the CA first, and then its chain.")
    try:
        key = serialization.load_pem_private_key(private, None)
    except (ValueError, TypeError, exceptions.UnsupportedAlgorithm):
        raise InputError(f"{stem}.key is not a PEM key, or is encrypted", "Give it unencrypted.") from None
    if not isinstance(key, (ec.EllipticCurvePrivateKey, rsa.RSAPrivateKey)) or _public(key) != _public(chain[0]):
        raise InputError(f"{stem}.key is not an RSA or EC key of the first certificate in {stem}.crt", "Check both.")
    is_weak = key.key_size < 2048 if isinstance(key, rsa.RSAPrivateKey) else key.curve.name not in _CURVES
    if is_weak:
        raise InputError(
            f"{stem}.key is of a kind that k3s cannot use", "Use RSA of 2048 bits or more, or a NIST curve."
        )
    return bundle.decode(), _pem(key)


def _unfit(parsed: list[Certificate], chain: list[x509.Certificate], now: datetime.datetime) -> str | None:
    """Our own reader gives the dates, since distributions ship a `cryptography` from before it had zoned ones."""
    usages = [each.value for one in chain for each in one.extensions if isinstance(each.value, x509.KeyUsage)]
    if not all(each.not_before <= now.timestamp() < each.not_after for each in parsed):
        return "has a certificate that has expired, or is not valid yet"
    if not all(each.is_ca for each in parsed) or not all(usage.key_cert_sign for usage in usages):
        return "has a certificate that is not a CA's"
    return None if all(each.key_id for each in parsed) else "has a certificate with no subject key identifier"


def _content(path: str) -> bytes:
    content = Machine().read(os.path.abspath(path))
    if content is None:
        raise InputError(f"{path} is missing", "Lay the folder out as a server's tls folder is.")
    return "\n".join(decode_text(content, path).splitlines()).encode()


def _pem(key: ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey) -> str:
    form = serialization.PrivateFormat.TraditionalOpenSSL
    return key.private_bytes(serialization.Encoding.PEM, form, serialization.NoEncryption()).decode()


def _public(holder: t.Any) -> bytes:
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    return bytes(holder.public_key().public_bytes(serialization.Encoding.DER, form))
