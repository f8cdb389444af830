"""`make leak-table` writes the table of leakable secrets into the manual."""

import re
from pathlib import Path

from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.leakable_secrets import LEAKABLE_SECRETS

PAGE = Path(__file__).parents[1] / "docs/leaks.md"
HEAD = "| Secret | Kept in | Also known to | Ended by | Proof, or what to do |\n|---|---|---|---|---|\n"


def row(secret):
    readers = " or ".join(reader.value for reader in secret.readers)
    mode = f"`{secret.ended_by}`" if secret.ended_by else "you"
    proof = secret.advice or "; ".join(proof.value for proof in secret.proofs)
    return f"| {secret.name} | {secret.place.value} | {readers} | {mode} | {proof} |\n"


def current_page():
    table = HEAD + "".join(map(row, LEAKABLE_SECRETS))
    page, count = re.subn(r"(?m)^\| Secret \|.*\n(\|.*\n)*", lambda _: table, PAGE.read_text())
    assert count == 1
    return page


if __name__ == "__main__":
    PAGE.write_text(current_page())
