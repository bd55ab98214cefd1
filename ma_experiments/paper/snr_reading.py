"""Which SNR the paper used, judged by its timing table.

SUS's time is about proportional to its admissions, so the table says how those grow with the SNR.
"""

from typing import Any

import numpy as np

from ma_experiments.paper.study import SNRS_DB, Need, Point, Study
from ma_gym.common.text import markdown_table

PAPERS_SUS_MS = (38.2, 50.9, 66.3, 78.8, 97.3, 111.8)  # Its table of execution times, at `SNRS_DB`.
GAINS_DB = (0, 10, 15, 20, 25, 30)


def needs() -> list[Need]:
    """What has to be simulated."""
    return [(Point(gain, snr), "sus") for gain in GAINS_DB for snr in SNRS_DB]


def compare(study: Study) -> tuple[str, list[dict[str, Any]]]:
    """The table in Markdown, and its data. Each row is a share of its value at the highest SNR."""
    papers = np.array(PAPERS_SUS_MS) / PAPERS_SUS_MS[-1]
    lines = [["the paper's SUS times", *(f"{s:.2f}" for s in papers[:-1]), ""]]
    rows, errors = [], {}
    for gain in GAINS_DB:
        users = np.array(
            [study.samples(Point(gain, s), "sus", "num_served").mean() for s in SNRS_DB]
        )
        shares = users / users[-1]
        errors[gain] = error = float(np.sqrt(np.mean((shares - papers) ** 2)))
        lines.append(
            [f"our admissions, β₀ = {gain} dB", *(f"{s:.2f}" for s in shares[:-1]), f"{error:.3f}"]
        )
        rows += [
            {"reference_gain_db": gain, "snr_db": snr, "admissions": count, "share": share}
            | {"papers_share": theirs, "rms_error": error}
            for snr, count, share, theirs in zip(SNRS_DB, users, shares, papers, strict=True)
        ]
    head = [
        f"share of the value at {SNRS_DB[-1]} dB",
        *(f"{s} dB" for s in SNRS_DB[:-1]),
        "RMS error",
    ]
    closest = min(errors, key=errors.__getitem__)
    return f"{markdown_table(head, lines)}\nThe closest is β₀ = {closest} dB.\n", rows
