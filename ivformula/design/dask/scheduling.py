"""One pass over a Dask DataFrame, on the user's scheduler, with progress."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import pandas as pd

from ivformula import progress
from ivformula.errors import require

T = TypeVar("T")

_FAN_IN = 8


def reduce_partitions(
    data: Any, visit: Callable[[pd.DataFrame], T | None], merge: Callable[[T, T], T], description: str
) -> T | None:
    """Visit each partition and merge what is not None. The order is fixed, so a retried task changes no digit."""
    dask = require("dask", "dask")
    # As a task of its own, the function and what it holds reach each worker once.
    shipped = dask.delayed(_Shipment(visit), traverse=False, pure=False)
    leaves = level = [dask.delayed(_visit, pure=False)(shipped, partition) for partition in data.to_delayed()]
    merging = dask.delayed(functools.partial(_merge_all, merge), pure=False)
    while len(level) > 1:
        level = [merging(*level[start : start + _FAN_IN]) for start in range(0, len(level), _FAN_IN)]
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    with progress.bar(len(leaves), description) as bar:
        if hasattr(client, "futures"):
            return _on_cluster(client, level[0], leaves, bar)
        keys = {leaf.key for leaf in leaves}
        with require("dask.callbacks", "dask").Callback(posttask=lambda key, *_: bar.update(key in keys)):
            return level[0].compute()


class _Shipment:
    """Hides a function from Dask, which would take it for a task."""

    def __init__(self, visit: Callable[[pd.DataFrame], Any]) -> None:
        self.visit = visit


def _visit(shipment: _Shipment, partition: pd.DataFrame) -> Any:
    return shipment.visit(partition) if len(partition) else None


def _merge_all(merge: Callable[[T, T], T], *parts: T | None) -> T | None:
    present = [part for part in parts if part is not None]
    return functools.reduce(merge, present) if present else None


def _on_cluster(client: Any, total: Any, leaves: Sequence[Any], bar: Any) -> Any:
    # Waiting on markers, not on the leaves themselves, lets the cluster free each partial result early.
    marker = require("dask", "dask").delayed(id, pure=False)
    result, *markers = client.compute([total, *map(marker, leaves)])
    for finished in require("distributed", "dask").as_completed(markers, loop=client.loop):
        if finished.status == "error":
            finished.result()
        finished.release()
        bar.update()
    return result.result()
