"""`k3s certificate rotate`. It issues nothing: the next start does that."""

import shutil
import time


def rotate(config):
    tls, agent = config.host.path(f"{config.server_dir}/tls"), config.host.path(f"{config.data_dir}/agent")
    if tls.exists():
        shutil.copytree(tls, tls.with_name(f"tls-{int(time.time())}"))
        (tls / "dynamic-cert-regenerate").touch()
    for certificate in [*tls.glob("**/*.crt"), *agent.glob("*.crt")]:
        if "-ca." not in certificate.name:
            certificate.unlink()
            certificate.with_suffix(".key").unlink(missing_ok=True)
