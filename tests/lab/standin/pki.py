"""Certificates. A pair is two files, NAME.crt and NAME.key."""

import datetime
import ipaddress
import re
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID


def issue(name, issuer=None, *, groups=(), hosts=(), ca=False):
    """(certificate, key) in PEM. `issuer` is such a pair, and its chain is appended."""
    private = new_key()
    [key] = private_keys(private)
    return certify(key.public_key(), name, issuer or (b"", private), groups=groups, hosts=hosts, ca=ca), private


def certify(public_key, name, issuer, *, groups=(), hosts=(), ca=False):
    """An issuer that has only a key signs its own certificate."""
    chain, signer = issuer[0], private_keys(issuer[1])[0]
    attributes = [x509.NameAttribute(NameOID.ORGANIZATION_NAME, group) for group in groups]
    subject = x509.Name([*attributes, x509.NameAttribute(NameOID.COMMON_NAME, name[:64])])
    now = datetime.datetime.now(datetime.UTC)
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(x509.load_pem_x509_certificate(chain).subject if chain else subject)
        .public_key(public_key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - datetime.timedelta(hours=1))
        .not_valid_after(now + datetime.timedelta(days=3650 if ca else 365))
        .add_extension(x509.BasicConstraints(ca, None), critical=True)
        .add_extension(x509.KeyUsage(True, False, False, False, False, ca, False, False, False), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public_key), critical=False)
    )
    if chain:
        parent = key_id(x509.load_pem_x509_certificate(chain))
        builder = builder.add_extension(x509.AuthorityKeyIdentifier(parent, None, None), False) if parent else builder
    if not ca:
        usages = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        builder = builder.add_extension(x509.ExtendedKeyUsage(usages), critical=False)
    if hosts:
        builder = builder.add_extension(x509.SubjectAlternativeName(map(general_name, dict.fromkeys(hosts))), False)
    return builder.sign(signer, hashes.SHA256()).public_bytes(serialization.Encoding.PEM) + chain


def new_key():
    return key_pem(ec.generate_private_key(ec.SECP256R1()))


def new_service_key():
    return key_pem(rsa.generate_private_key(65537, 2048))


def key_pem(key):
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
    )


def private_keys(pem):
    blocks = re.findall(rb"-----BEGIN [A-Z ]*PRIVATE KEY-----.*?-----END [A-Z ]+-----", pem, re.DOTALL)
    return [serialization.load_pem_private_key(block, None, unsafe_skip_rsa_key_validation=True) for block in blocks]


def signing_request(key):
    builder = x509.CertificateSigningRequestBuilder().subject_name(x509.Name([]))
    return builder.sign(private_keys(key)[0], hashes.SHA256()).public_bytes(serialization.Encoding.DER)


def requested_key(request):
    return x509.load_der_x509_csr(request).public_key()


def certificates(pem):
    return x509.load_pem_x509_certificates(pem)


def pem_of(certificate):
    return certificate.public_bytes(serialization.Encoding.PEM).decode()


def extension(certificate, kind):
    return next((each.value for each in certificate.extensions if isinstance(each.value, kind)), None)


def key_id(certificate):
    return getattr(extension(certificate, x509.SubjectKeyIdentifier), "digest", None)


def names_its_issuer(pem, authority):
    """By key id alone, which is how k3s notices a new CA."""
    named = extension(certificates(pem)[0], x509.AuthorityKeyIdentifier)
    return getattr(named, "key_identifier", None) == key_id(certificates(authority)[0])


def ends_soon(pem):
    """Within the 120 days in which k3s renews a certificate of its own accord."""
    return certificates(pem)[0].not_valid_after_utc < datetime.datetime.now(datetime.UTC) + datetime.timedelta(120)


def is_trusted(chain, bundle):
    """As in Go, each certificate of the bundle is a root, and the rest of the chain may lead to one."""
    first, *others = chain
    return first.not_valid_before_utc <= datetime.datetime.now(datetime.UTC) <= first.not_valid_after_utc and (
        any(has_signed(root, first) for root in bundle)
        or any(
            has_signed(other, first) and is_trusted([other, *(each for each in others if each != other)], bundle)
            for other in others
        )
    )


def has_signed(issuer, certificate):
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def user_of(certificate):
    """(name, groups)"""
    names, groups = (
        [attribute.value for attribute in certificate.subject.get_attributes_for_oid(oid)]
        for oid in (NameOID.COMMON_NAME, NameOID.ORGANIZATION_NAME)
    )
    return names[0], groups


def hosts_of(pem):
    return {str(name.value) for name in extension(certificates(pem)[0], x509.SubjectAlternativeName) or ()}


def normalized(hosts):
    return {str(general_name(host).value) for host in hosts}


def general_name(host):
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def files(stem):
    return f"{stem}.crt", f"{stem}.key"


def load(stem):
    return tuple(Path(path).read_bytes() for path in files(stem))


def save(stem, pair):
    Path(stem).parent.mkdir(parents=True, exist_ok=True)
    for path, content in zip(files(stem), pair, strict=True):
        Path(path).write_bytes(content)
    return files(stem)
