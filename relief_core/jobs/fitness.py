"""Whether a Dask scheduler, and each of its workers, can run this relief's tasks.

Each is asked in words that need no relief there, so that one without it can still answer. A
finding is a sentence that lacks only its subject.
"""

import logging
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from relief_core.errors import ReliefError
from relief_core.jobs import node

ANSWER_SECONDS = 10
PACKAGE = "relief-stereo"
SAME_DASK = "Install the same version of Dask everywhere."
GONE = "has left."
NOWHERE = "inproc://nowhere/0/0"
"""No worker has this address, so a task that is bound to it stays with the scheduler."""


def connected(address: str) -> Any:
    """A client of the scheduler at `address`."""
    try:
        from distributed import Client
        from distributed.versions import VersionMismatchWarning
    except ImportError:
        raise ReliefError(f"--scheduler needs Dask: pip install '{PACKAGE}[cluster]'") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)  # what matters is tried below
            client = Client(address, timeout=ANSWER_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ReliefError(
            f"No Dask scheduler answers at {address}. Give the address that `dask scheduler` "
            "printed, such as tcp://HOST:8786."
        ) from error
    except Exception as error:
        raise ReliefError(
            f"The scheduler at {address} has a Dask that does not work with "
            f"{version('distributed')} ({error!r}). {SAME_DASK}"
        ) from error
    return client


def close(client: Any) -> None:
    """Quietly: if the scheduler is gone, Dask logs a traceback of its attempt to reconnect."""
    log = logging.getLogger("distributed.client")
    before, log.disabled = log.disabled, True
    with suppress(Exception):
        client.close(timeout=ANSWER_SECONDS)
    log.disabled = before


def request(client: Any, operation: str, seconds: float = ANSWER_SECONDS, **values: Any) -> Any:
    return client.sync(getattr(client.scheduler, operation), callback_timeout=seconds, **values)


class Examiner:
    """Many versions of Dask work together, so another one is judged by a trial task."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._own = self._schedulers = version("distributed")
        # A trial can end an unfit worker, and its nanny would bring it back for another.
        self._misfits: set[str] = set()

    def fault_of_scheduler(self) -> str | None:
        client = self._client
        try:
            dask = self._schedulers = _dask_in(request(client, "versions"))
        except Exception as error:
            return _silence(error)
        run = partial(client.run_on_scheduler, callback_timeout=ANSWER_SECONDS)
        if fault := _fault_of_relief(run, dask):
            return fault
        return None if dask == self._own or self._passes(NOWHERE) else _misfit(dask)

    def fault_of_worker(self, worker: str) -> str | None:
        def run(*call: Any) -> Any:
            answers = self._client.run(*call, workers=[worker], callback_timeout=ANSWER_SECONDS)
            return answers[worker]

        try:
            answers = request(self._client, "broadcast", msg={"op": "versions"}, workers=[worker])
            dask = _dask_in(answers[worker])
        except Exception as error:
            return _silence(error) if worker in request(self._client, "ncores") else GONE
        if fault := _fault_of_relief(run, dask):
            return fault if worker in request(self._client, "ncores") else GONE
        if dask == self._own == self._schedulers:
            return None
        if dask not in self._misfits and self._passes(worker):
            return None
        self._misfits.add(dask)
        if dask == self._own:
            return f"cannot work for a scheduler of Dask {self._schedulers}. {SAME_DASK}"
        return _misfit(dask)

    def _passes(self, worker: str) -> bool:
        """Whether the worker runs a task; for NOWHERE, whether the scheduler takes one in."""
        client, key = self._client, f"trial-{uuid.uuid4().hex}"
        deadline = time.monotonic() + ANSWER_SECONDS
        with suppress(Exception):
            trial = client.submit(node.stop, "no call", key=key, workers=[worker], priority=1)
            while time.monotonic() < deadline and not trial.done():
                if worker == NOWHERE:
                    if request(client, "get_task_status", keys=[key])[key] == "no-worker":
                        return True
                elif len(request(client, "processing")[worker]) > 1:  # busy with another's work
                    deadline = time.monotonic() + ANSWER_SECONDS
                time.sleep(0.1)
            return trial.result(0.1 + ANSWER_SECONDS * trial.done()) is None
        return False


def _fault_of_relief(run: Callable[..., Any], dask: str) -> str | None:
    own = version(PACKAGE)
    remedy = f"Install '{PACKAGE}[cluster]=={own}' there, and start it again."
    try:
        if (other := run(version, PACKAGE)) != own:
            return f"has relief {other}, not {own}. {remedy}"
        run(exec, f"import {node.__name__}", {})
    except PackageNotFoundError:
        return f"has no relief. {remedy}"
    except ImportError as error:
        return f"cannot load relief ({error}). {remedy}"
    except Exception as error:
        return _silence(error) if dask == version("distributed") else _misfit(dask)
    return None


def _dask_in(versions: dict[str, Any]) -> str:
    return str(versions["packages"]["distributed"])


def _misfit(dask: str) -> str:
    return f"has Dask {dask}, which does not work with {version('distributed')}. {SAME_DASK}"


def _silence(error: Exception) -> str:
    return f"does not answer ({error!r}). See its log, and check that no firewall is in the way."
