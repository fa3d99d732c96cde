"""Write the tutorial's table of an invented clinic. No real patient or medicine is behind it.

python datasets/make_clinic.py
"""

import csv
import datetime
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

WARDS, TREATMENTS = ("day", "acute"), ("fluids", "antibiotics")
WORST = 5  # Severity runs from 1 to this. Below it a patient has recovered, and above it died.
ADMITTED = np.array([0, 0.3, 0.4, 0.3, 0])


def chances(ward: int, severity: int, treatment: int) -> np.ndarray:
    """That the severity falls by one overnight, stays, or rises by one."""
    helps = (treatment == 1) == (severity >= 3)
    better = 0.3 + helps * (0.2 if ward else 0.1) + 0.05 * (severity <= 2)
    return np.array([better, 0.2, 0.8 - better])


def usual_care(severity: int) -> np.ndarray:
    return np.array([0.5, 0.5] if severity >= 3 else [0.7, 0.3])


def true_value(rule: Callable[[pd.DataFrame], Any] | None) -> float:
    """The exact share who recover under a rule of `ward` and `severity`, or under usual care."""
    total = 0.0
    for ward, name in enumerate(WARDS):
        moves = np.zeros((WORST + 2, WORST + 2))
        for severity in range(1, WORST + 1):
            shares = usual_care(severity)
            if rule is not None:
                (given,) = rule(pd.DataFrame({"ward": [name], "severity": [severity]}))
                shares = np.eye(2)[TREATMENTS.index(given)]
            each = [chances(ward, severity, treatment) for treatment in (0, 1)]
            moves[severity, severity - 1 : severity + 2] = shares @ each
        recovery = np.linalg.solve(np.eye(WORST) - moves[1:-1, 1:-1], moves[1:-1, 0])
        total += ADMITTED @ recovery / len(WARDS)
    return float(total)


def write(path: Path, patients: int = 2000, seed: int = 0) -> None:
    """The severity is written down only when it changes, and follow-up stops after 14 days."""
    rng = np.random.default_rng(seed)
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["patient", "date", "ward", "severity", "treatment", "recovered", "left"])
        for patient in range(1, patients + 1):
            date = datetime.date(2024, 1, 1) + datetime.timedelta(int(rng.integers(330)))
            ward, severity, before = rng.integers(2), 1 + rng.choice(WORST, p=ADMITTED), None
            for _ in range(14):
                treatment = rng.choice(2, p=usual_care(severity))
                after = severity - 1 + rng.choice(3, p=chances(ward, severity, treatment))
                left, written = not 1 <= after <= WORST, "" if severity == before else severity
                state = [patient, f"{date:%d/%m/%Y}", WARDS[ward], written]
                writer.writerow([*state, TREATMENTS[treatment], int(after == 0), int(left)])
                if left:
                    break
                before, severity, date = severity, after, date + datetime.timedelta(1)


if __name__ == "__main__":
    write(Path(__file__).with_name("samples") / "clinic.csv")
