"""Writes the krew archive and its manifest beside the Galaxy tarball. The archive has the same files, and PyYAML.

usage: krew.py DIST_FOLDER [URL_OF_THAT_FOLDER]
"""

from __future__ import annotations

import hashlib
import importlib.metadata
import sys
import tarfile
from pathlib import Path

import yaml


def write_archive(galaxy_tarball: Path, archive: Path) -> None:
    """krew installs no libraries, and a kubeconfig cannot be read without PyYAML."""
    [licence] = (file for file in importlib.metadata.files("pyyaml") or () if file.name == "LICENSE")
    with tarfile.open(galaxy_tarball) as source, tarfile.open(archive, "w:gz") as target:
        for member in source:
            target.addfile(member, source.extractfile(member) if member.isfile() else None)
        for path in [*sorted(Path(yaml.__file__).parent.glob("*.py")), Path(licence.locate())]:
            target.add(path, f"libraries/yaml/{path.name}")


def main(dist: Path, url: str | None) -> None:
    galaxy = yaml.safe_load((Path(__file__).parents[1] / "galaxy.yml").read_text())
    version = galaxy["version"]
    archive = dist / f"kubectl-k3stoken-{version}.tar.gz"
    write_archive(dist / f"k3stoken-fleet-{version}.tar.gz", archive)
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
            "This plugin needs python3, 3.9 or later. Snippets and reports also need Jinja2, and -i needs "
            "ansible-core. For completion, see `kubectl k3stoken completion --help`."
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
