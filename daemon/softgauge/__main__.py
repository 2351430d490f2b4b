"""`python -m softgauge`."""

from softgauge.cli import main

if __name__ == "__main__":
    main()
