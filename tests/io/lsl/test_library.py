"""liblsl's configuration: what is refused, and when liblsl logs."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from alcmv_stream.errors import InputError
from alcmv_stream.io.lsl import library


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
    code = f"import {library.__name__} as l; l.load_liblsl(); import pylsl; print({outlet}.get_info().session_id())"
    options = {"capture_output": True, "text": True, "env": os.environ | {"LSLAPICFG": str(path)}}
    done = subprocess.run([sys.executable, "-c", code], **options)
    assert (bool(done.stderr), text.split()[-1] in done.stdout) == (speaks, True)  # the session's id
