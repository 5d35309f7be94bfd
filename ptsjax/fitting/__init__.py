"""One movement from probes to results, as a job that asks for kernels to be run."""
