from tests.simulated_gpu.tensorrt_api import namespace

globals().update(namespace())
