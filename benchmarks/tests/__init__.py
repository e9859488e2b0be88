"""Tests of the benchmarks' own plants and peers."""
