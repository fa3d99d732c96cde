from benchmarks.control.command import main
from benchmarks.runner import exit_with

if __name__ == "__main__":
    exit_with(main)
