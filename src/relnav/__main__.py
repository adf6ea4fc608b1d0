from relnav._cli import main

main()
