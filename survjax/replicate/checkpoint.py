"""A folder of finished chunks, in format version 1; `docs/simulation.md` describes it."""

import dataclasses
import io
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any, TypedDict, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError, warn
from ..base.files import write_whole
from ..base.precision import epsilon
from ..base.types import Host, Key

FORMAT = 1
_PROBE_RUNS = 32
R = TypeVar("R")
Task = TypeVar("Task", bound=eqx.Module)


class Identity(TypedDict, total=False):
    """What `study.json` holds. A stored one may lack any of it."""

    format: int
    kind: str
    key: list[int]
    data: list[float]


class OtherValues(InputError):
    """The stored runs are not those that the statistic gives."""


class FewerValues(OtherValues):
    """The stored runs lack some of the statistic's parts."""


def resumed(attempt: Callable[[Task], R], task: Task) -> R:
    """Run a task, and if its checkpoint holds other values, try again with `exact` set.

    Some checkpoints hold replicates fitted to full accuracy, and sums that were not interpolated.
    Their studies go on in that slower way.
    """
    try:
        return attempt(task)
    except OtherValues:
        return attempt(dataclasses.replace(task, exact=True))  # type: ignore[call-arg]


def identify(kind: str, key: Key, sample: Iterable[ArrayLike]) -> Identity:
    """What tells one study from another: its key, and sums over a sample of its data."""
    sums = []
    for leaf in sample:
        values = np.nan_to_num(np.asarray(leaf, float), posinf=0, neginf=0).ravel()
        # Each place has a weight of its own, so that the same values in another order differ.
        weights = 2 + np.cos(np.arange(len(values)))
        sums += [float(len(values)), float(np.abs(values) @ weights)]
    return {"kind": kind, "key": np.asarray(jax.random.key_data(key)).tolist(), "data": sums}


def _agree(first: Host | float, second: Host | float) -> bool:
    """Loosely, since another machine, chunk size or release rounds in another way."""
    first = np.asarray(first, float)
    second = np.asarray(second, float)
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    tolerance = epsilon() ** 0.4
    return first.shape == second.shape and np.allclose(
        first, second, tolerance, tolerance * scale, equal_nan=True
    )


def stored_identity(folder: Path) -> Identity | None:
    try:
        return cast(Identity, dict(json.loads((folder / "study.json").read_text())))
    except (OSError, ValueError, TypeError):
        return None


def _same_key(stored: Identity, identity: Identity) -> bool:
    """An rbg key was stored with four words, of which the draws use the last two."""
    return bool(stored.get("key", [])[-len(identity["key"]) :] == identity["key"])


def same_data(stored: Identity, identity: Identity) -> bool:
    sums = stored.get("data", [])
    same = len(sums) == len(identity["data"]) and all(map(_agree, sums, identity["data"]))
    return same and _same_key(stored, identity)


class _Damaged(Exception):
    """A file of runs cannot be read."""


def _read(path: Path) -> tuple[Host, list[Host]]:
    content = io.BytesIO(path.read_bytes())
    try:
        with np.load(content, allow_pickle=False) as stored:
            return stored["runs"], [stored[f"leaf{k}"] for k in range(len(stored.files) - 1)]
    except MemoryError:
        raise
    except Exception as error:  # one wrong bit can pass for encryption, compression or a version
        raise _Damaged from error


class Checkpoint:
    """Opens or starts a folder. A folder from another study is refused and left as it is.

    Code cannot be compared across releases, so a study is known by what it does: the first runs
    are computed again and must match those stored.
    """

    estimate: list[Host] | None

    def __init__(
        self,
        folder: str | os.PathLike[str],
        identity: Identity,
        compute: Callable[[Host], list[list[Host]]],
    ) -> None:
        self.folder = Path(folder)
        self.estimate = None
        manifest = self.folder / "study.json"
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"The checkpoint '{folder}' is a file, not a folder.")
        if manifest.exists():
            self._check_manifest(identity)
        elif any(self.folder.glob("chunk-*.npz")):
            raise self._refusal("has chunks but no study.json")
        runs = np.arange(_PROBE_RUNS)
        probe = [np.concatenate(parts) for parts in zip(*compute(runs), strict=True)]
        if manifest.exists():
            self._check_probe(probe, is_resampling=identity["kind"] != "simulation")
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        self._write_chunk("probe.npz", runs, probe)
        # The manifest comes last, so a folder that has one has its probe too.
        content = json.dumps({"format": FORMAT, **identity}).encode()
        self._write(manifest.name, lambda file: file.write(content))

    def _check_probe(self, probe: list[Host], is_resampling: bool) -> None:
        try:
            _, stored = _read(self.folder / "probe.npz")
        except (OSError, _Damaged):
            raise self._refusal("has no readable probe.npz") from None
        if is_resampling:  # run 0 is then on the data themselves
            self.estimate = [leaf[0] for leaf in stored]
        sound = ~self._failed(stored)
        pairs = ((old[sound], new[sound]) for old, new in zip(stored, probe, strict=True))
        if len(stored) != len(probe) or not all(_agree(*pair) for pair in pairs):
            refusal = self._refusal("belongs to another study: the statistic gives other values")
            error = FewerValues if len(stored) < len(probe) else OtherValues
            raise error(*refusal.args)

    def _failed(self, leaves: list[Host]) -> Host:
        """Marks the resamples that lack a number which run 0 has. A later release may find it."""
        failed = np.zeros(len(leaves[0]), bool)
        for leaf, first in zip(leaves, self.estimate or (), strict=False):
            failed |= (np.isnan(leaf) & ~np.isnan(first)).reshape(len(leaf), -1).any(1)
        return failed

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"The checkpoint '{self.folder}' {reason}. Nothing was changed; use another folder."
        )

    def _check_manifest(self, identity: Identity) -> None:
        stored = stored_identity(self.folder)
        if stored is None:
            raise self._refusal("has a damaged study.json")
        if stored.get("format") != FORMAT:
            raise self._refusal(
                f"has format {stored.get('format')}, and this survjax reads format {FORMAT}"
            )
        if not _same_key(stored, identity):
            raise self._refusal("was made with another key")
        if stored.get("kind") != identity["kind"] or not same_data(stored, identity):
            raise self._refusal("belongs to another study: the data differ")

    def load(self, results: list[Host]) -> tuple[Host, Host]:
        """Fill in the stored runs. Say which those are, and which of them need not be run again."""
        done = np.zeros(len(results[0]), bool)
        sound = np.zeros_like(done)
        for path in sorted(self.folder.glob("chunk-*.npz")):
            try:
                runs, leaves = _read(path)
                shapes = [(len(runs), *result.shape[1:]) for result in results]
                if [leaf.shape for leaf in leaves] != shapes:  # the directory has lost an entry
                    raise _Damaged
            except _Damaged:
                warn(f"The chunk '{path}' is damaged; its runs are computed again.")
                continue
            wanted = runs < len(done)
            for result, leaf in zip(results, leaves, strict=True):
                result[runs[wanted]] = leaf[wanted]
            done[runs[wanted]] = True
            sound[runs[wanted]] = ~self._failed(leaves)[wanted]
        return done, sound

    def save(self, runs: Host, leaves: list[Host]) -> None:
        self._write_chunk(f"chunk-{runs[0]:010d}-{runs[-1]:010d}.npz", runs, leaves)

    def _write_chunk(self, name: str, runs: Host, leaves: list[Host]) -> None:
        arrays: dict[str, Any] = {f"leaf{k}": leaf for k, leaf in enumerate(leaves)}
        self._write(name, lambda file: np.savez(file, runs=runs, **arrays))

    def _write(self, name: str, fill: Callable[[IO[bytes]], object]) -> None:
        try:
            write_whole(self.folder / name, fill)
        except OSError as error:
            message = (
                f"Cannot write to the checkpoint '{self.folder}' ({error.strerror}). Its "
                "finished chunks are safe; mend that and run again."
            )
            raise OSError(error.errno, message) from error
