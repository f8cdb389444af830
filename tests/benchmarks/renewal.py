"""The benchmark `rotation`, with a renewal of every certificate in place of a new token."""

from . import rotation

ON_REAL_BINARY = True


def run(lab):
    return rotation.run(lab, "renewal", k3stoken_rotate="certificates")
