"""Whether the process that holds a lock still runs."""

import os
import subprocess

from ansible_collections.k3stoken.fleet.plugins.module_utils._runs.run_owner import _is_alive


def test_a_process_that_has_ended_is_dead_before_its_parent_reaps_it():
    with subprocess.Popen(["true"]) as child:
        os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)

        assert (_is_alive(child.pid), _is_alive(os.getpid())) == (False, True)
