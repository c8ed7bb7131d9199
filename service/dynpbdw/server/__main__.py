from dynpbdw.server.cli import main

main()
