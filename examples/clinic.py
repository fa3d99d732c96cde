"""From a clinic's export to a comparison. Run make_clinic_csv.py first, in the same folder."""

import pandas as pd

import specope

columns = {"actions": "Treatment", "rewards": "Survived", "terminated": "Stay ended"}
log = specope.load_dataset(
    "clinic.csv", observations=["Profile", "Lactate"], missing="carry", **columns
)

chances = pd.read_csv("protocol.csv", index_col=0)  # A row a profile, a column a treatment.
protocol = specope.policies.by_name(lambda rows: chances.loc[rows["Profile"]])

policies = {"protocol": protocol, "practice": specope.LOGGED}
comparison = specope.compare_policies(log, policies, gamma=1)
print(comparison)
