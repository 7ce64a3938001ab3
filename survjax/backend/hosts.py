"""Sharing runs among the processes of `jax.distributed`. Each takes one stretch of them."""

import collections

import jax
import numpy as np

from ..base.errors import InputError
from ..base.types import Host


def is_first_host() -> bool:
    """True in exactly one process, for work that must be done once."""
    return jax.process_index() == 0


def _edges(count: int) -> Host:
    """Host h computes the runs from `edges[h]` up to `edges[h + 1]`."""
    return np.linspace(0, count, jax.process_count() + 1).astype(np.int32)


def claim_runs(count: int) -> Host:
    """A mask of the runs that this host computes. All the hosts must call it together."""
    if jax.process_count() > 1:
        _meet_other_hosts(count)
    edges = _edges(count)
    host = jax.process_index()
    mine = np.zeros(count, bool)
    mine[edges[host] : edges[host + 1]] = True
    return mine


def _meet_other_hosts(count: int) -> None:
    """Meet before the work: a first meeting after it would time out if hosts finished apart."""
    from jax.experimental.multihost_utils import process_allgather

    devices = collections.Counter(device.process_index for device in jax.devices())
    if len(set(devices.values())) > 1:
        raise InputError(
            f"All hosts need equally many devices; they have {list(devices.values())}."
        )
    counts = process_allgather(np.int32(count)).tolist()
    if len(set(counts)) > 1:
        raise InputError(f"All hosts must make the same call, but they ask for {counts} runs.")


def from_all_hosts(results: list[Host], count: int) -> list[Host]:
    """Every run's results, from arrays in which each host has filled in the runs it claimed."""
    if jax.process_count() == 1:
        return results
    from jax.experimental.multihost_utils import process_allgather

    edges = _edges(count)
    lengths = np.diff(edges)
    # All must send the same shape, so a shorter stretch is sent with a surplus, and trimmed.
    sent = np.minimum(edges[jax.process_index()] + np.arange(lengths.max()), count - 1)
    gathered = process_allgather([leaf[sent] for leaf in results])
    return [
        np.concatenate([stretch[:length] for stretch, length in zip(leaf, lengths, strict=True)])
        for leaf in gathered
    ]
