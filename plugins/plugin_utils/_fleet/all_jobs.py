"""Every job, by its name. The job `rotate` is the class RotateJob in jobs/rotate.py."""

from __future__ import annotations

import importlib
import pathlib

from .job import Job

# Ansible imports this before it forks, so no worker imports the jobs again.
JOBS: dict[str, type[Job]] = {
    path.stem: getattr(importlib.import_module(f".jobs.{path.stem}", __package__), f"{path.stem.title()}Job")
    for path in (pathlib.Path(__file__).parent / "jobs").glob("*.py")
}
