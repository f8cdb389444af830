"""What a plan must know beyond the surveys. The runner asks the hosts, and has the plan made again."""

from __future__ import annotations

import json
import typing as t

from .._steps.step import Step


class Reply(t.NamedTuple):
    answer: object = None
    problem: str | None = None


class Question(t.NamedTuple):
    host: str
    step: Step

    @property
    def key(self) -> str:
        return json.dumps([self.host, self.step.as_data()], sort_keys=True)


class Questions:
    def __init__(self, replies: t.Mapping[str, Reply]) -> None:
        self._replies = replies
        self.open: dict[str, Question] = {}

    def ask(self, host: str, step: Step) -> Reply:
        """Empty until the host has been asked. A plan that leaves questions open is not carried out."""
        question = Question(host, step)
        if question.key not in self._replies:
            self.open[question.key] = question
        return self._replies.get(question.key, Reply())
