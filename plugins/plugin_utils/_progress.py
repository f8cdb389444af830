"""The line that the kubectl plugin prints for a step on a host, with or without Ansible."""

from __future__ import annotations


def progress_line(host: str, step: str, message: str) -> str:
    return f"{host:<12} {step}: {message}"
