from rangestore.cli import run

run()
