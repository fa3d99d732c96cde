from benchmarks.pixels.command import main

main()
