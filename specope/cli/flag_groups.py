"""The flags that several commands take together. Each field is one flag."""

from dataclasses import dataclass

from specope.cli import flags
from specope.cli.log_options import Progress
from specope.cli.reporting import CrossCheck


@dataclass(frozen=True, kw_only=True)
class Asked:
    """Those of every command that runs an estimator."""

    gamma: flags.Gamma
    horizon: flags.Horizon = None
    level: flags.Level = 0.95
    overrule: flags.Overrule = None
    method: flags.Method = "augspeciv"
    seed: flags.Seed = 0
    settings: flags.Settings = None
    progress: Progress = None


@dataclass(frozen=True, kw_only=True)
class Valuing:
    """Those of the commands that give policies' values."""

    per: flags.Per = None
    average: flags.Average = False
    proxies: flags.Proxies = None
    by: flags.By = None
    bins: flags.Bins = None
    backtest: flags.Backtest = False
    jobs: flags.Jobs = None
    backend: flags.Backend = "local"
    save: flags.Save = None
    csv: flags.Csv = None


@dataclass(frozen=True, kw_only=True)
class Page:
    """Those of the commands that can write a report."""

    report: flags.Report = None
    cross_check: CrossCheck = True
