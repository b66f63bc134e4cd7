import subprocess
import sys


def test_eit_is_loaded_only_when_it_is_used():
    code = """
import sys, denoise, inverse
assert "eit" in dir(inverse) and not hasattr(inverse, "eat") and "inverse.eit" not in sys.modules
assert inverse.eit.Survey is sys.modules["inverse.eit.survey"].Survey
"""
    subprocess.run([sys.executable, "-c", code], check=True)
