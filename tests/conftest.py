import os
import tempfile

from ptsjax.process import tune_process

# Tests and the commands that they start share one cache, which is never the user's own.
if "PTSJAX_CACHE" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(prefix="ptsjax-tests-")
    os.environ["PTSJAX_CACHE"] = CACHE.name
tune_process()

import jax  # noqa: E402

jax.config.update("jax_numpy_rank_promotion", "raise")
