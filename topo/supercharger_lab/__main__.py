from supercharger_lab.cli import main

main()
