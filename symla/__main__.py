from symla.cli.main import run

run()
