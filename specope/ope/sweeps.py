"""What a sweep over policies, seeds and settings returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from specope.data.errors import require
from specope.ope.comparison import Baseline, Comparison
from specope.ope.result import PolicyValue, format_estimate, printable, wrap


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
        table = [["policy", "seed", "setting", "value", "95% interval", "reliable"]]
        warned: dict[str, dict[str, None]] = {}
        for (name, seed, setting), result in self.results.items():
            own = format_estimate(result.value, result.interval)
            verdict = "yes" if result.reliable else "NO"
            table.append([printable(name), str(seed), str(setting), *own, verdict])
            for sentence in result.warnings:
                warned.setdefault(sentence, {})[name] = None
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        lines += [wrap(f"setting {i}: {one or 'as given'}") for i, one in enumerate(self.settings)]
        lines += [wrap(f"warning ({', '.join(names)}): {text}") for text, names in warned.items()]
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
                "value": result.value,
                "low": result.interval[0],
                "high": result.interval[1],
                "stderr": result.stderr,
                "reliable": result.reliable,
                "stage2_loss": result.diagnostics.stage2_loss,
            }
            for (name, seed, setting), result in self.results.items()
        )
