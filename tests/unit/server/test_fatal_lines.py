import pytest
from ansible_collections.k3stoken.fleet.plugins.module_utils._server.fatal_log_lines import find_fatal

E1 = "bootstrap data already found and encrypted with different token"


@pytest.mark.parametrize(
    ("line", "meaning"),
    [
        (f'level=fatal msg="preparing server: failed to bootstrap cluster data: {E1}"', "not the one"),
        (f'level=error msg="Shutdown request received: \\"failed to save bootstrap data: {E1}\\""', "not the one"),
        (f"panic: {E1}", "not the one"),
        ('level=fatal msg="/x/cred/passwd newer than datastore and could cause a cluster outage."', "is newer"),
        ('level=fatal msg="failed to bootstrap cluster data: not authorized"', "has not restarted"),
        ('level=fatal msg="no space left on device"', "not about tokens"),
    ],
)
def test_fatal_lines_are_explained(line, meaning):
    fatal = find_fatal(["level=info msg=Starting", line, "k3s.service: Failed with result 'exit-code'."], [])

    assert fatal.text == line
    assert meaning in fatal.cause.meaning


def test_a_warning_is_not_fatal():
    assert find_fatal(['level=warning msg="Unable to reconcile with remote datastore: not authorized"'], []) is None


def test_secrets_and_escapes_are_taken_out():
    line = f"level=fatal hunter2 K10{'a' * 64}::server:other abcdef.0123456789abcdef \x1b[2J"

    text = find_fatal([line], ["hunter2"]).text

    assert text == f"level=fatal ******** K10{'a' * 64}::******** abcdef.******** \\x1b[2J"
