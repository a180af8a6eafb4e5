"""Speed and memory. Run `python -m tests.benchmarks` on an otherwise idle machine."""
