"""What a runner needs of the work that it is given."""

from typing import Any, Protocol

Record = dict[str, Any]
"""How a task ended, as plain data. Its "status" is "done", "pending", or "failed" with "error"."""


class Task(Protocol):
    """A piece of work. It is pickled to reach the process that does it."""

    @property
    def run(self) -> str:
        """Tells the tasks of one run from those of another."""

    @property
    def name(self) -> str:
        """Unique within the run."""

    @property
    def subject(self) -> str:
        """What the task works on, for messages."""

    @property
    def timeout(self) -> float | None: ...

    def obstacle(self) -> str | None:
        """Why this machine cannot take the task, to follow its name in a sentence."""

    def prepare(self) -> None:
        """Import what the work needs. This does not count towards the timeout."""

    def carry_out(self) -> Record: ...

    def abandon(self, cause: str, seconds: float) -> Record:
        """Record the failure of an attempt whose process is gone."""


def failed(cause: str) -> Record:
    return {"status": "failed", "error": cause}
