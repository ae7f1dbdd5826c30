import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream.errors import InputError
from alcmv_stream.io.lsl import library
from alcmv_stream.io.lsl.timing import GapDetector, RateEstimator


def delivered(sfreq, burst, jitter, seed=0, seconds=30):
    """Stamps of delivery: each burst's at once, and late."""
    index = np.arange(round(seconds * sfreq) // burst * burst)
    late = np.random.default_rng(seed).exponential(jitter, len(index) // burst).repeat(burst)
    return np.maximum.accumulate((index // burst + 1) * burst / sfreq + late) + index % burst * 1e-5


def gaps_in(stamps, sfreq, size=10):
    gaps, last = GapDetector(sfreq), stamps[0]
    for start in range(0, len(stamps), size):
        gaps.find(stamps[start : start + size].tolist(), abs(stamps[start] - last))
        last = stamps[start]
    return gaps


@given(
    st.sampled_from([128, 300, 2048]),
    st.sampled_from([1, 9, 32]),
    st.sampled_from([0, 0.001, 0.02]),
    st.integers(0, 99),
)
def test_bursts_and_jitter_are_no_gaps(sfreq, burst, jitter, seed):
    assert gaps_in(delivered(sfreq, burst, jitter, seed), sfreq).n_gaps == 0


@pytest.mark.parametrize(
    ("burst", "jitter", "lost"), [(1, 0, 1), (1, 0, 40), (9, 0.002, 27), (9, 0.002, 900), (1, 0.005, 30)]
)
def test_a_loss_is_counted_once(burst, jitter, lost):
    gaps = gaps_in(np.delete(delivered(300, burst, jitter), slice(4500, 4500 + lost)), 300)
    assert gaps.n_gaps == 1
    assert gaps.n_lost == pytest.approx(lost, abs=burst + 1000 * jitter - 1)


@pytest.mark.parametrize("burst", [125, 250, 500])
def test_long_blocks_are_soon_no_gaps(burst):
    assert gaps_in(delivered(250, burst, 0.001, seconds=60), 250, burst).n_gaps <= 2


def test_another_rate_is_no_gap():
    assert gaps_in(delivered(110, 1, 0.002), 200).n_gaps == gaps_in(delivered(110, 1, 0), 200).n_gaps == 0


def test_the_rate_ignores_one_backlog():
    rate = RateEstimator()
    for tick in range(1000):
        if not 500 <= tick < 580:
            rate.add(5 * (81 if tick == 580 else 1), tick / 50)
            assert tick < 200 or rate.sfreq == pytest.approx(250, rel=0.01)


@pytest.mark.parametrize(
    "text", ["# a comment\n[lab]\n", "[lab]\nKnownPeers = {a}\nKnownPeers = {b}\n", "\ufeff[lab]\n"]
)
def test_a_configuration_that_would_fall_back_to_multicast_is_refused(tmp_path, monkeypatch, text):
    monkeypatch.setenv("LSLAPICFG", str(tmp_path / "own.cfg"))
    with pytest.raises(InputError, match="does not exist"):
        library.load_liblsl()
    (tmp_path / "own.cfg").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match="cannot read line"):
        library.load_liblsl()


def test_a_peer_cannot_add_lines_to_the_configuration():
    with pytest.raises(InputError, match="--peer"):
        library.discovery_config(False, ["a}\n[multicast]"])


@pytest.mark.parametrize(("own", "speaks"), [("", False), ("[log]\nlevel = 0\n", True)])
def test_liblsl_logs_only_if_the_users_configuration_asks(tmp_path, own, speaks):
    text = Path(os.environ["LSLAPICFG"]).read_text(encoding="ascii").partition("[log]")[0]
    (path := tmp_path / "own.cfg").write_text(text + own, encoding="ascii")
    outlet = "pylsl.StreamOutlet(pylsl.StreamInfo(source_id='a'))"
    code = f"import {library.__name__} as l; l.load(); import pylsl; print({outlet}.get_info().session_id())"
    options = {"capture_output": True, "text": True, "env": os.environ | {"LSLAPICFG": str(path)}}
    done = subprocess.run([sys.executable, "-c", code], **options)
    assert (bool(done.stderr), text.split()[-1] in done.stdout) == (speaks, True)  # the session's id
