"""What the kernel's tests need."""

import pytest

from edgepitch.backends.native.library import is_built

needs_kernel = pytest.mark.skipif(not is_built(), reason="the native kernel was not built")
