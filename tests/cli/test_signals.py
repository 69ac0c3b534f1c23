import signal
import subprocess
import sys

STUCK = """
import signal, time
from agps.cli import signals

signals.GRACE = 0.5
with signals.interruptible():
    try:
        signal.raise_signal(signal.SIGINT)
    except signals.Interrupted:
        signal.raise_signal(signal.SIGTERM)
        print("cleaning up", flush=True)
        time.sleep(60)
"""


def test_a_second_signal_spares_the_clean_up_for_a_while_and_then_ends_the_program():
    done = subprocess.run([sys.executable, "-c", STUCK], capture_output=True, text=True, timeout=30)
    assert (done.returncode, done.stdout) == (128 + signal.SIGTERM, "cleaning up\n")
    assert "interrupted again" in done.stderr
