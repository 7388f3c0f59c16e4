from flockcast.cli.main import main

main()
