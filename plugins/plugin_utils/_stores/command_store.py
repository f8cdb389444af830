"""Hand tokens to a command of the user's."""

from __future__ import annotations

import dataclasses
import shutil

from ...module_utils._errors import InputError
from .store_interface import Outcome, Secret, Secrets
from .store_program import Program


@dataclasses.dataclass
class CommandStore:
    argv: list[str]
    timeout: float
    removes_agent_token: bool = False

    def check(self, secrets: Secrets) -> None:
        """The command is not run: a command that ignores the stage would store an empty token."""
        if not self.argv or not shutil.which(self.argv[0]):
            # Its words are not shown, since they may hold the store's own credential.
            raise InputError(
                "The first item of k3stoken_store_command is not a program on the controller",
                "Give a list, such as [./store.sh, prod]. No shell splits it, and the program must be executable.",
            )

    def keep_pending(self, secrets: Secrets) -> Outcome:
        return self._hand_over("pending", secrets)

    def make_current(self, secrets: Secrets) -> Outcome:
        outcome = self._hand_over("current", secrets)
        if self.removes_agent_token:
            self._run("removed", "agent", Secret("", ""), secrets)
        return outcome

    def _hand_over(self, stage: str, secrets: Secrets) -> Outcome:
        present = {role: secret for role, secret in secrets.items() if secret}
        for role, secret in present.items():
            self._run(stage, role, secret, secrets)
        return Outcome(None, f"gave the {stage} {' and '.join(present)} token to the store command")

    def _run(self, stage: str, role: str, secret: Secret, secrets: Secrets) -> None:
        program = Program(
            f"k3stoken_store_command, at the stage {stage} of the {role} token,",
            "Fix the command or its store.",
            self.timeout,
            [each.password for each in secrets.values() if each],
        )
        variables = {"K3STOKEN_STAGE": stage, "K3STOKEN_ROLE": role, "K3STOKEN_FINGERPRINT": secret.fingerprint}
        program.run(self.argv, secret.password, variables)
