from heapbayes.cli import main

main()
