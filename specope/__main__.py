"""`python -m specope` is the `specope` command."""

from specope.cli import main

if __name__ == "__main__":
    main()
