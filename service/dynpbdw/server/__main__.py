"""`python -m dynpbdw.server` is the command `dynpbdw-server`."""

from dynpbdw.server.cli import main

main()
