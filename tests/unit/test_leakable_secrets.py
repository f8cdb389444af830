import leak_table
from ansible_collections.k3stoken.fleet.plugins.module_utils._facts.leakable_secrets import (
    LEAKABLE_SECRETS,
    Proof,
    unknown_files,
)
from ansible_collections.k3stoken.fleet.plugins.module_utils._handlers.revoke.prove_revocation import Proofs
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens.bootstrap_data import STORED_FILES


def test_the_manual_has_today_s_table():
    assert leak_table.PAGE.read_text() == leak_table.current_page(), "Run `make leak-table`."


def test_each_secret_has_a_proof_or_else_advice():
    assert all(bool(each.ended_by) == bool(each.proofs) != bool(each.advice) for each in LEAKABLE_SECRETS)
    assert {proof for secret in LEAKABLE_SECRETS for proof in secret.proofs} == set(Proof)
    assert all(callable(Proofs.method_of(proof)) for proof in Proof)


def test_the_table_has_every_file_of_the_bootstrap_data():
    assert unknown_files([*STORED_FILES, "FutureKey"]) == ["FutureKey"]
