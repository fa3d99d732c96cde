from benchmarks.ablation.command import main
from benchmarks.runner import exit_with

exit_with(main)
