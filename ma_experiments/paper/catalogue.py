"""The list of the paper's results, and the function that makes them."""

import hashlib
import os
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

from ma_experiments.evaluation.policies import Policies, fingerprint, resolve_all
from ma_experiments.paper import claims, curves, maps, operations, patterns, snr_reading, timing
from ma_experiments.paper.study import Study
from ma_gym.common import checks
from ma_gym.common.files import locked, software_versions, write_atomically, write_record
from ma_gym.common.seeds import MAX_SEED
from ma_gym.common.text import csv_table

FORMAT_VERSION = 1
GAINS_DB = (0, 20)
STEMS = {
    "1": "01_common_angle",
    "2": "02_sum_se_urban",
    "3": "03_users_served",
    "4": "04_execution_time",
    "5": "05_sum_se_rectangle",
    "6": "06_selected_users",
    "7": "07_interference",
    "8": "08_sum_se_far",
    "9": "09_equal_aperture",
    "10": "10_module_size",
}
_TABLES = ("claims", "snr")
_DRAWING_MARKER = "drawing"  # This file marks that the existing figures are this run's own.
_PATTERNS = {"1": patterns.common_angle, "7": patterns.against_angle}  # They ignore the gain.


def make_figures(
    out: str | os.PathLike[str],
    *,
    only: Iterable[int | str] = (),
    drops: int = 500,
    policies: Policies = (),
    seed: int = 0,
    workers: int | None = None,
    dask: str | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Path]:
    """Make the paper's figures as PDF, PNG and CSV, and the table of its claims.

    After an interruption, the same call continues.

    Args:
        out: The folder. Its figures are at a `reference_gain_db` of 0, and those in its folder
            gain20 at 20.
        only: Which to make, out of 1 to 10, "claims" and "snr". By default all.
        drops: The drops at each point.
        policies: Further policies to draw, as `evaluate` takes them.
        seed: Which drops.
        workers: Processes to use. By default one for each core.
        dask: The address of a Dask scheduler to run on instead.
        overwrite: Whether existing files may be replaced.
        progress: Called with the work done so far, and the total.

    Returns:
        The files that were written.
    """
    known, folder = [*STEMS, *_TABLES], Path(out)
    wanted = [checks.choice("only", str(name), known) for name in only] or known
    checks.integer("drops", drops, 1, 20_000)
    checks.integer("seed", seed, 0, MAX_SEED)
    extra = resolve_all(policies)
    if drawn := set(extra) & {*curves.TITLES, *curves.TITLES.values()}:
        raise ValueError(f"policies: {', '.join(sorted(drawn))} is in the figures already")
    stems = {
        (name, gain): (folder / f"gain{gain}" if gain else folder) / STEMS[name]
        for name in STEMS
        for gain in (GAINS_DB[:1] if name in _PATTERNS else GAINS_DB)
        if name in wanted
    }
    files = [
        stem.with_suffix(suffix)
        for (name, _), stem in stems.items()
        for suffix in [".pdf", ".png", ".csv", ".json"] + [".tex"] * (name == "4")
    ] + [
        folder / f"{t}.{suffix}" for t in _TABLES for suffix in ("md", "csv", "json") if t in wanted
    ]
    request = hashlib.sha256(repr((sorted(wanted), drops, list(extra), seed)).encode())
    unfinished = folder / f"unfinished-{request.hexdigest()[:8]}"
    may_replace = overwrite or (unfinished / _DRAWING_MARKER).exists()
    if not may_replace and (present := [file for file in files if file.exists()]):
        raise FileExistsError(f"{present[0]} exists. Choose another --out, or add --overwrite.")

    plots = {(name, gain): plot for gain in GAINS_DB for name, plot in _curves(gain, extra).items()}
    simulated = [need for key in stems if key in plots for need in plots[key].needs()]
    if "claims" in wanted:
        simulated += [n for g in GAINS_DB for plot in _curves(g, ()).values() for n in plot.needs()]
    simulated += snr_reading.needs() if "snr" in wanted else []
    timed = GAINS_DB if {"4", "claims"} & set(wanted) else ()
    direct = [need for gain in timed for need in timing.needs(gain)]
    direct += [need for name, gain in stems if name == "6" for need in maps.needs(gain)]
    record = {
        "drops": drops,
        "seed": seed,
        "policies": {label: fingerprint(label, policy) for label, policy in extra.items()},
        "software": software_versions(),
    }

    with locked(folder):
        study = Study(drops, seed, extra, workers, dask, progress, folder=unfinished)
        study.tune(simulated + direct)
        study.simulate(simulated)
        times = {need: ms for gain in timed for need, ms in timing.measure(study, gain).items()}
        (unfinished / _DRAWING_MARKER).touch()
        for (name, gain), stem in stems.items():
            stem.parent.mkdir(exist_ok=True)
            if name in _PATTERNS:
                rows = _PATTERNS[name](stem)
            elif name == "4":
                rows = timing.draw(times, gain, stem)
            elif name == "6":
                rows = maps.draw(study, gain, stem)
            else:
                rows = plots[name, gain].draw(study, stem)
            write_atomically(stem.with_suffix(".csv"), csv_table(rows))
            about = record | {"reference_gain_db": gain}
            write_record(stem.with_suffix(".json"), FORMAT_VERSION, about)
        for name in (name for name in _TABLES if name in wanted):
            if name == "claims":
                for gain in GAINS_DB:
                    times |= operations.count(study, gain)
                table, rows = claims.check(study, times, GAINS_DB)
            else:
                table, rows = snr_reading.compare(study)
            write_atomically(folder / f"{name}.md", table)
            write_atomically(folder / f"{name}.csv", csv_table(rows))
            write_record(folder / f"{name}.json", FORMAT_VERSION, record)
        shutil.rmtree(unfinished)
    return files


def _curves(gain_db: float, extra: Iterable[str]) -> dict[str, curves.Curves]:
    return {
        "2": curves.against_snr(gain_db, extra, "urban", "sum_se"),
        "3": curves.against_snr(gain_db, extra, "urban", "num_served"),
        "5": curves.against_snr(gain_db, extra, "rectangle", "sum_se"),
        "8": curves.against_snr(gain_db, extra, "far", "sum_se"),
        "9": curves.three_arrays(gain_db, extra),
        "10": curves.against_module_size(gain_db, extra),
    }
