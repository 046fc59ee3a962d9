from tinypmu.cli import main

main()
