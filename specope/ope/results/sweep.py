"""What a sweep over policies, seeds and settings returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from specope.data.errors import require
from specope.ope.results.comparison import Baseline, Comparison
from specope.ope.results.value import PolicyValue, frame_row, remarks_by_name
from specope.support.text import aligned, format_estimate, interval_name, printable, wrap


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """The results of every policy under every seed and every entry of `settings`.

    Attributes:
        results: By (the policy's name, the seed, the position in `settings`).
        baseline: What the logging policy earned, if the log's episodes are complete.
    """

    results: Mapping[tuple[str, int, int], PolicyValue]
    seeds: tuple[int, ...]
    settings: tuple[Mapping[str, Any], ...]
    baseline: Baseline | None

    def comparison(self, seed: int | None = None, setting: int = 0) -> Comparison:
        """The policies side by side under one seed (the first by default) and one setting."""
        chosen = (self.seeds[0] if seed is None else seed, setting)
        results = {key[0]: result for key, result in self.results.items() if key[1:] == chosen}
        if not results:
            raise ValueError(
                f"The sweep has no seed {chosen[0]!r} with setting {setting!r}. Its seeds are "
                f"{list(self.seeds)}, and its settings run from 0 to {len(self.settings) - 1}."
            )
        return Comparison(results=results, baseline=self.baseline)

    def summary(self) -> str:
        """A row for each fit, then the settings and the warnings."""
        interval = interval_name(next(iter(self.results.values())).level)
        table = [["policy", "seed", "setting", "value", interval, "reliable"]]
        for (name, seed, setting), result in self.results.items():
            own = format_estimate(result.value, result.interval)
            verdict = "yes" if result.reliable else "NO"
            table.append([printable(name), str(seed), str(setting), *own, verdict])
        lines = aligned(table)
        for number, entry in enumerate(self.settings):
            shown = {k: getattr(v, "name", v) if k == "method" else v for k, v in entry.items()}
            lines.append(wrap(f"setting {number}: {shown or 'as given'}"))
        lines += remarks_by_name([(key[0], result) for key, result in self.results.items()])
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.summary()

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each fit, and a column for each setting varied."""
        return require("pandas", "`to_frame`").DataFrame(
            {
                "policy": name,
                "seed": seed,
                "setting": setting,
                **self.settings[setting],
                "method": result.method,
                **frame_row(result),
                "stage2_loss": result.diagnostics.stage2_loss,
            }
            for (name, seed, setting), result in self.results.items()
        )
