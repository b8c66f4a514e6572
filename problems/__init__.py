"""Problems, their generators and their independent references, for the tests and the benchmarks alike."""
