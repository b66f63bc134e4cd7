"""From files to restored files, for the commands, a GUI or a script. Nothing here prints.

`batch.run` turns a `Request` into `jobs`. Each goes through `one_file`, in `memory` or `by_chunks`,
and a `Task` restores each of its images.
"""

from .batch import run
from .request import Job, Listener, Request
from .tasks import Deblurring, Denoising

__all__ = ["Deblurring", "Denoising", "Job", "Listener", "Request", "run"]
