import os
import tempfile

from ptsjax.process import tune_process

# Tests and the commands that they start share one cache, which is never the user's own.
os.environ.setdefault(
    "PTSJAX_CACHE", os.path.join(tempfile.gettempdir(), f"ptsjax-tests-{os.getppid()}")
)
tune_process()

import jax  # noqa: E402

jax.config.update("jax_numpy_rank_promotion", "raise")
