from ptsjax.cli import main

main()
