"""Clean a recording from Python, and read the summary.

Give your own files as `python cancel_file.py MIC FAR`. Without them, it takes the bundled call.
"""

import sys

import aec
from aec.files import bundled

mic, far = sys.argv[1:] or (bundled.MIC, bundled.FAR)
summary = aec.cancel_file(mic, far, "clean.flac", report="report.html")

if summary.erle_db is None:
    print("No echo could be measured.")
else:
    print(f"Removed {summary.erle_db:.1f} dB of echo, which came {summary.delay_ms:.0f} ms late.")
for stretch in summary.stretches:
    print(f"Listen from {stretch.start_s:.1f} to {stretch.stop_s:.1f} s: {stretch.cause}")
for warning in summary.warnings:
    print("Warning:", warning)
print("Wrote clean.flac. Open report.html to hear before and after.")
