from forceagg.cli.main import main

main()
