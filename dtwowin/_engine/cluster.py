"""Workers: how much memory a task may use on them, and starting local ones."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from typing import Any

import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

_USABLE_SHARE = 0.75  # Dask pauses a worker at 80% of its limit
_WORKER_BASELINE = 200 * 10**6  # Python and the libraries
_LOCAL_BUDGET = 2**31


def parse_memory(value: Any, name: str = "memory") -> int:
    try:
        size = 0 if isinstance(value, bool) else parse_bytes(value)
    except (ValueError, TypeError, AttributeError, OverflowError):
        size = 0
    if size <= 0:
        raise ValueError(f"{name} must be a positive size, such as '2GB' or a number of bytes, got {value!r}")
    return size


def worker_budget(limit: int, threads: int = 1) -> int:
    """What one task may use on a worker with this memory limit."""
    return int(max(_USABLE_SHARE * limit - _WORKER_BASELINE, limit / 8)) // threads


def _active_workers() -> list[dict[str, Any]] | None:
    distributed = sys.modules.get("distributed")  # if it was never imported, there is no client
    if distributed is None:
        return None
    try:
        client = distributed.get_client()
    except ValueError:
        return None
    return list(client.scheduler_info(n_workers=-1)["workers"].values())


def task_budget(lazy: bool = True) -> int:
    """From the active client's tightest worker, or else a share of this machine."""
    workers = _active_workers() if lazy else None
    budgets = [worker_budget(w["memory_limit"], w["nthreads"]) for w in workers or [] if w["memory_limit"]]
    if budgets:
        return min(budgets)
    return min(_LOCAL_BUDGET, machine_memory() // (2 * CPU_COUNT if lazy else 2))


def machine_memory() -> int:
    return psutil.virtual_memory().total


def local_limit(workers: int) -> int:
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT // workers


@contextlib.contextmanager
def local_client(workers: int, memory_limit: int) -> Iterator[Any]:
    """Single-threaded worker processes that listen on this machine only."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=memory_limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster) as client:
        yield client
