from tests.simulated_gpu.driver import *  # noqa: F403
