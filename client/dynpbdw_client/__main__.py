from dynpbdw_client._cli import main

main()
