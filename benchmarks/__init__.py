"""Accuracy studies and speed benchmarks. Run one as: python -m benchmarks.NAME"""

from ptsjax.process import tune_process

tune_process()
