"""Builders and slow references, shared by the tests, the validation and the benchmarks."""
