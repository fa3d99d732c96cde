from benchmarks.noisy.command import main

main()
