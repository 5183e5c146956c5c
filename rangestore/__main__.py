from rangestore.cli import main

main()
