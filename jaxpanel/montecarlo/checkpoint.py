"""A folder of finished batches. Each file describes itself, so there is no index to corrupt."""

import hashlib
import json
import os
import tempfile
import uuid
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from jaxpanel.errors import OptionError, listing, warn
from jaxpanel.montecarlo.plan import Cell, Experiment, Truth, canonical, describe, within
from jaxpanel.montecarlo.records import Records, spans

FORMAT, VERSION = "jaxpanel-monte-carlo", 1
#: Goes up with each release that changes a number which a study could have stored.
REVISION = 2
#: How many stored replications of each cell are run again, to see that the study is the same.
_REPLAYED = 3
#: A replayed number may differ by these shares of its size and of its spread over replications,
#: and by this floor. That allows for the rounding of another processor or version of JAX.
_OF_SIZE, _OF_SPREAD, _FLOOR = 1e-7, 1e-4, 1e-10
_DAMAGED = (zipfile.BadZipFile, EOFError, KeyError, ValueError, NotImplementedError, RuntimeError)


class Checkpoint:
    """Saves and loads the batches of one study, and refuses those of any other."""

    def __init__(
        self, folder: Any, experiment: Experiment, cells: Sequence[Cell], truths: Sequence[Truth]
    ) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise OptionError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self._folder, self._cells, self._truths = Path(folder).expanduser(), cells, truths
        #: Whether some batch was written before the latest corrections.
        self.outdated = False
        self._seed, self._estimators = experiment.seed, sorted(experiment.estimators)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OptionError(
                f"checkpoint={os.fspath(folder)!r} cannot be used as a folder: {error.strerror}."
            ) from error

    def check_writable(self) -> None:
        try:
            with tempfile.TemporaryFile(dir=self._folder, buffering=0) as file:
                file.write(b"0")
        except OSError as error:
            raise OptionError(
                f"The checkpoint folder {str(self._folder)!r} cannot be written to: "
                f"{error.strerror}. Use another folder."
            ) from error

    def write(self, cell: int, reps: np.ndarray, records: Records) -> None:
        """Save one batch, atomically."""
        header = {
            "format": FORMAT,
            "version": VERSION,
            "seed": self._seed,
            "cell": json.loads(canonical(self._cells[cell])),
            "parameters": self._parameters(cell),
            "layout": records.layout,
        }
        tag = hashlib.sha256(canonical(self._cells[cell]).encode()).hexdigest()[:16]
        path = self._folder / f"batch-{tag}-{reps[0]:09d}-{reps[-1]:09d}.npz"
        text = np.frombuffer(json.dumps(header).encode(), np.uint8)
        partial = self._folder / f".{uuid.uuid4().hex}.partial"
        try:
            with partial.open("wb") as file:
                numbers = reps.astype(np.int64)
                np.savez(file, header=text, reps=numbers, values=records.values, revision=REVISION)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)

    def read(self) -> Iterator[tuple[int, np.ndarray, Records]]:
        """The stored batches as (cell number, reps, records). Damaged files are passed over."""
        numbers = {canonical(cell): j for j, cell in enumerate(self._cells)}
        stored: dict[str, Cell] = {}
        for path in sorted(self._folder.glob("batch-*.npz")):
            if (loaded := self._load(path)) is None:
                continue
            header, reps, records = loaded
            stored[name := canonical(header["cell"])] = header["cell"]
            self._check_header(header, numbers.get(name))
            if name in numbers:
                yield numbers[name], reps, records
        # The grid may have gained cells or be a part of the stored one, but not both.
        lost, new = stored.keys() - numbers.keys(), numbers.keys() - stored.keys()
        if lost and new:
            self.refuse(
                f"it holds the cell {describe(stored[min(lost)])}, which this grid lacks, and not "
                f"{describe(self._cells[numbers[min(new)]])}"
            )

    def difference(self, cell: int, stored: Records, rows: np.ndarray, fresh: Records) -> str:
        """How `fresh` fails to repeat these `rows` of those `stored` for the cell, if it does."""
        self.check_layout(cell, stored, fresh)
        old = Records(stored.layout, stored.values[rows])
        tolerance = _OF_SIZE * np.abs(old.values) + _OF_SPREAD * _spread(stored.values) + _FLOOR
        with np.errstate(invalid="ignore"):
            same = np.isfinite(old.values) & (np.abs(old.values - fresh.values) <= tolerance)
        same |= (old.values == fresh.values) | (np.isnan(old.values) & np.isnan(fresh.values))
        for (name, field, _), columns in zip(old.layout, spans(old.layout), strict=True):
            before, now = old.of(name)["status"] == 0, fresh.of(name)["status"] == 0
            if field == "std_errors" and self.outdated:
                # A variance at zero used to be given a standard error.
                same[:, columns] |= fresh.of(name)["params"] == 0
            # Where a failed fit stopped is a matter of rounding, and so is a quadrature error.
            agrees = before == now if field == "status" else same[:, columns].all(axis=1) | ~before
            if field != "integration_error" and not agrees.all():
                where = within(self._cells[cell])
                return f"a replication run again{where} gives other {field} for {name!r}"
        return ""

    def refuse_or_warn(self, difference: str, finished: bool) -> None:
        """Refuse a study whose replay differs. Only warn if it is `finished` and `outdated`."""
        cause = f"{difference}, so the simulator or the estimator has changed"
        if not self.outdated:
            self.refuse(cause)
        cause += ", or jaxpanel has corrected this result or changed its random draws since then"
        if not finished:
            self.refuse(
                f"{cause}. Nothing can be added, but reps= no more than it holds will read it"
            )
        warn(f"These are the results stored in {str(self._folder)!r}, but {cause}.")

    def check_layout(self, cell: int, stored: Records, other: Records) -> None:
        if changed := sorted(set(stored.layout) ^ set(other.layout)):
            name, field, _ = changed[0]
            where = within(self._cells[cell])
            self.refuse(f"{name!r} returned {field} of another shape, or none{where}")

    def refuse(self, difference: str) -> NoReturn:
        raise OptionError(
            f"The checkpoint folder {str(self._folder)!r} belongs to a different study: "
            f"{difference}. Use another folder, or delete this one to start again."
        )

    def _parameters(self, cell: int) -> dict[str, list[str]]:
        return {name: list(values or ()) for name, values in self._truths[cell].values.items()}

    def _load(self, path: Path) -> tuple[dict[str, Any], np.ndarray, Records] | None:
        with path.open("rb") as file:
            try:
                # The archive's checksums catch a file that was cut short or overwritten.
                arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
                header = dict(json.loads(arrays["header"].tobytes()))
                if (header["format"], header["version"]) == (FORMAT, VERSION):
                    self.outdated |= int(arrays.get("revision", 0)) < REVISION
                    return _batch(header, arrays["reps"], arrays["values"])
            except (*_DAMAGED, OSError, TypeError):
                return None
        raise OptionError(
            f"{str(path)!r} has format {header['format']!r}, version {header['version']}; this "
            f"release reads {FORMAT!r}, version {VERSION}. Upgrade jaxpanel, or use another folder."
        )

    def _check_header(self, header: Mapping[str, Any], cell: int | None) -> None:
        if header["seed"] != self._seed:
            self.refuse(f"its seed is {header['seed']}, not {self._seed}")
        if (names := sorted(header["parameters"])) != self._estimators:
            self.refuse(
                f"its estimators are {listing(names, 20)}, not {listing(self._estimators, 20)}"
            )
        if (names := sorted(header["cell"])) != sorted(self._cells[0]):
            self.refuse(f"its grid varies {names}, not {sorted(self._cells[0])}")
        for name, ours in ({} if cell is None else self._parameters(cell)).items():
            theirs = header["parameters"][name]
            if any(a != b for a, b in zip(ours, theirs, strict=False)):
                self.refuse(f"its parameters are {listing(theirs, 20)}, not {listing(ours, 20)}")


def rows_to_replay(stored: Records) -> np.ndarray:
    """The first few rows among those in which the most estimators converged."""
    names = {name for name, _, _ in stored.layout}
    failures = np.sum([stored.of(name)["status"] != 0 for name in names], axis=0)
    return np.sort(np.argsort(failures, kind="stable")[:_REPLAYED])


def _batch(
    header: dict[str, Any], reps: np.ndarray, values: np.ndarray
) -> tuple[dict[str, Any], np.ndarray, Records] | None:
    layout = tuple((name, field, tuple(shape)) for name, field, shape in header["layout"])
    columns = max(span.stop for span in spans(layout))
    whole = values.shape == (len(reps), columns) and {"seed", "cell", "parameters"} <= set(header)
    return (header, reps, Records(layout, values)) if whole and reps.min() >= 0 else None


def _spread(values: np.ndarray) -> np.ndarray:
    """Each column's median absolute deviation, over its first finite entries."""
    finite = np.ma.masked_invalid(values[:1000])
    return np.ma.median(np.abs(finite - np.ma.median(finite, axis=0)), axis=0).filled(0.0)
