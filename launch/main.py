"""Runs the command line from a checkout; installed, the same program is `symla`."""

from absl import app

from symla.cli.main import main, parse_flags

if __name__ == "__main__":
    app.run(main, flags_parser=parse_flags)
