"""How numerical code runs: compiling and caching kernels, threads, and Ctrl-C."""
