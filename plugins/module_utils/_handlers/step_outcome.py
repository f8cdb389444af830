"""What a step reports."""

from __future__ import annotations

import dataclasses

from .._node.rewrite_token import Change


@dataclasses.dataclass
class Outcome:
    changed: bool
    message: str
    changes: list[Change] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    passwords: dict[str, str] = dataclasses.field(default_factory=dict, repr=False)
    answer: object = None  # What a step that only looks has found.
    notes: list[str] = dataclasses.field(default_factory=list)  # For the run's summary.

    @classmethod
    def of(cls, parts: list[Outcome], message: str) -> Outcome:
        return cls(
            any(part.changed for part in parts),
            message,
            [change for part in parts for change in part.changes],
            [warning for part in parts for warning in part.warnings],
            {token: password for part in parts for token, password in part.passwords.items()},
            next((part.answer for part in parts if part.answer is not None), None),
            [note for part in parts for note in part.notes],
        )

    def as_result(self) -> dict[str, object]:
        """In the shape of a module's result."""
        diff = [
            {
                "before_header": change.path,
                "after_header": change.path,
                "before": f"token {change.before}\n"
                + ("a stale CA hash\n" if change.rehashed else "")
                + ("readable by others\n" if change.tightened else ""),
                "after": f"token {change.after}\n",
            }
            for change in self.changes
        ]
        result = {"changed": self.changed, "msg": self.message, "diff": diff, "warnings": self.warnings}
        extras = {"passwords": self.passwords or None, "answer": self.answer, "notes": self.notes or None}
        return {**result, **{key: value for key, value in extras.items() if value is not None}}


def describe_changes(changes: list[Change]) -> str:
    tightened = {change.path for change in changes if change.tightened}
    paths = dict.fromkeys(change.path for change in changes)
    return ", ".join(f"{path} (now private: others could read it)" if path in tightened else path for path in paths)
