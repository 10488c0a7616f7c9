"""Drop-ins for other libraries' pitch trackers, on the bundled model. docs/drop-ins.md says how they differ.

    from edgepitch.compat import librosa, pyworld, torchcrepe

Any other name in one of these modules is that of the real library, which is imported only then.
"""

from edgepitch.compat import librosa, pyworld, torchcrepe

__all__ = ["librosa", "pyworld", "torchcrepe"]
