"""What a sweep over policies, seeds and settings returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from specope.ope.results.comparison import Baseline, Comparison
from specope.ope.results.export import Exportable
from specope.ope.results.value import PolicyValue, remarks_by_name
from specope.support.text import aligned, interval_name, printable, wrap


@dataclass(frozen=True, kw_only=True)
class Sweep(Exportable):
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
            table.append([printable(name), str(seed), str(setting), *result._table()[1]])
        lines = aligned(table)
        for number, entry in enumerate(self.settings):
            shown = {k: getattr(v, "name", v) if k == "method" else v for k, v in entry.items()}
            lines.append(wrap(f"setting {number}: {shown or 'as given'}"))
        lines += remarks_by_name([(key[0], result) for key, result in self.results.items()])
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.summary()

    def _rows(self) -> list[dict[str, Any]]:
        """A row for each result, with a column for each setting varied."""
        return [
            {
                "policy": name,
                "seed": seed,
                "setting": setting,
                **self.settings[setting],
                "method": result.method,
                **result._rows()[0],
                "stage2_loss": result.diagnostics.stage2_loss,
            }
            for (name, seed, setting), result in self.results.items()
        ]
