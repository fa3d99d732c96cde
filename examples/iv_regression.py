"""Nonparametric IV regression where the answer lies outside the leading singular functions.

Usage: python examples/iv_regression.py [FOLDER]    (the pictures go into FOLDER, if given)
"""

import sys
from pathlib import Path

from specope import npiv
from specope.datasets.designs import fourier_mode

design = fourier_mode(10_000, mode=5, seed=0)
print(f"{'a constant':12} MSE {design.constant_mse:.3f}")

blind = npiv.SpecIV(n_features=5).fit(design.x, design.y, design.z)
print(f"{'SpecIV':12} MSE {design.mse(blind.predict(design.x_test)):.3f}")

model = npiv.AugSpecIV(n_features=5, delta="auto").fit(design.x, design.y, design.z)
print(
    f"{'AugSpecIV':12} MSE {design.mse(model.predict(design.x_test)):.3f} at delta {model.delta_:g}"
)
print(f"Variance of h spanned, estimated: {blind.alignment_:.2f} and {model.alignment_:.2f}")

if len(sys.argv) > 1:
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    npiv.plot_spectrum(model).savefig(folder / "spectrum.png")
    npiv.plot_alignment(model).savefig(folder / "alignment.png")
    npiv.plot_delta_path(model).savefig(folder / "delta-path.png")
    model.save(folder / "model.safetensors")
