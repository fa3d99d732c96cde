"""Runs independent jobs through joblib, in local processes or on Ray, and governs threads.

Nothing here knows of the rest of specope, and a serial run imports neither joblib nor Ray.
"""

from specope.parallel.parcels import Packer, Parcel
from specope.parallel.threads import one_thread, threaded
from specope.parallel.workers import BACKENDS, Workers

__all__ = ["BACKENDS", "Packer", "Parcel", "Workers", "one_thread", "threaded"]
