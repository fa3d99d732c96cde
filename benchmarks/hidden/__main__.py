from benchmarks.hidden.command import main

main()
