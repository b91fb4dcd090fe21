"""Where work runs: threads, processes, a cluster, the memory it may use, and the compiling of kernels."""
