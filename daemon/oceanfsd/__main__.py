from oceanfsd.main import main

main()
