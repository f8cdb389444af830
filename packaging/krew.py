"""Writes the krew archive and its manifest beside the Galaxy tarball, which has the same files.

usage: krew.py DIST_FOLDER [URL_OF_THAT_FOLDER]
"""

from __future__ import annotations

import hashlib
import shutil
import sys
from pathlib import Path

import yaml


def main(dist: Path, url: str | None) -> None:
    galaxy = yaml.safe_load((Path(__file__).parents[1] / "galaxy.yml").read_text())
    version = galaxy["version"]
    archive = dist / f"kubectl-k3stoken-{version}.tar.gz"
    shutil.copyfile(dist / f"k3stoken-fleet-{version}.tar.gz", archive)
    platform = {
        "selector": {"matchExpressions": [{"key": "os", "operator": "In", "values": ["linux", "darwin"]}]},
        "uri": f"{url or galaxy['repository']}/{archive.name}",
        "sha256": hashlib.sha256(archive.read_bytes()).hexdigest(),
        "bin": "kubectl-k3stoken",
    }
    spec = {
        "version": f"v{version}",
        "homepage": galaxy["repository"],
        "shortDescription": "Manage the join tokens of k3s and RKE2",
        "description": galaxy["description"],
        "caveats": (
            "This plugin needs python3, 3.9 or later. Most kubeconfigs also need PyYAML, snippets and reports need "
            "Jinja2, and -i needs ansible-core. For completion, see `kubectl k3stoken completion --help`."
        ),
        "platforms": [platform],
    }
    manifest = {
        "apiVersion": "krew.googlecontainertools.github.com/v1alpha2",
        "kind": "Plugin",
        "metadata": {"name": "k3stoken"},
        "spec": spec,
    }
    (dist / "k3stoken.yaml").write_text(yaml.safe_dump(manifest, sort_keys=False))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else None)
