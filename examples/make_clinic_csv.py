"""Write the two files that clinic.py reads. Needs the extras [sepsis] and [tables].

The patients are simulated from ICU-Sepsis (Choudhary, Gupta and Thomas, 2024): a benchmark, not
medical advice. The dates, the lab values and the names of the doses are made up.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import specope

DOSES = ["none", "low", "medium", "high", "maximal"]


def main(folder: Path = Path()) -> dict[str, float]:
    """Write clinic.csv and protocol.csv, and return the exact survival rates."""
    task = specope.datasets.load("icu_sepsis")
    log, rng = task.dataset, np.random.default_rng(0)
    profiles = np.array([f"profile {state:03}" for state in range(716)])
    treatments = np.array([f"fluids {a}, pressor {b}" for a in DOSES for b in DOSES])

    step = pd.Series(log.episode_id).groupby(log.episode_id).cumcount()
    admitted = rng.integers(300 * 24, size=log.n_episodes)[log.episode_id]
    charted = pd.Timestamp("2024-01-01") + pd.to_timedelta(admitted + 4 * step, "h")
    lactate = rng.choice([1.5, 2.5, 4.0], len(profiles))[log.observations]
    unchanged = (step > 0) & (lactate == np.roll(lactate, 1))  # Only changes are charted.
    table = pd.DataFrame(
        {
            "Patient ID": [f"P-{number}" for number in log.episode_id],
            "Date": charted.dt.strftime("%d/%m/%Y %H:%M"),
            "Profile": profiles[log.observations],
            "Lactate": np.where(unchanged, np.nan, lactate),
            "Treatment": treatments[log.actions],
            "Survived": log.rewards.astype(int),
            "Stay ended": np.where(log.terminated, "yes", "no"),
        }
    )
    with (folder / "clinic.csv").open("w", encoding="utf-8-sig", newline="") as file:
        file.write("Intensive care, sepsis cohort\n\n")
        shuffled = table.sample(frac=1, random_state=0)
        shuffled.to_csv(file, sep=";", decimal=",", na_rep="n/a", index=False)

    protocol, usual = task.candidates["target"], task.candidates["clinicians"]
    chances = pd.DataFrame(protocol.policy(np.arange(len(profiles))), profiles, treatments)
    chances.to_csv(folder / "protocol.csv")
    return {"protocol": protocol.true_value, "practice": usual.true_value}


if __name__ == "__main__":
    print("Exact survival rates:", main())
