from relnav.cli.main import main

main()
