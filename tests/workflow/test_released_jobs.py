"""A job that a release stopped still resumes. The release itself made the stored fingerprints."""

import json

import pytest
from support import ROOT

from coinfect_jax.core.diagram import Event
from coinfect_jax.core.expression import number
from coinfect_jax.inference import backtesting, sampling
from coinfect_jax.sweeps import running

FOLDER = ROOT / "tests/stored/d58016b/stopped"
FINGERPRINTS = json.loads((FOLDER / "fingerprints.json").read_text())


class Claimed(BaseException):
    """Ends a command before it does any work."""


@pytest.mark.parametrize("job", FINGERPRINTS)
def test_a_job_has_the_fingerprint_that_the_release_gave_it(job, coinfect, monkeypatch, tmp_path):
    def claim(folder, mark, restart):
        raise Claimed(mark)

    for module in (running, sampling, backtesting):
        monkeypatch.setattr(module, "claim", claim)
    command, study = job.split()
    with pytest.raises(Claimed, match=FINGERPRINTS[job]):
        coinfect(command, FOLDER / study, "--out", tmp_path)


@pytest.mark.parametrize(
    "later", [{"hold": ("beta",)}, {"persistent": True}, {"values_from_trigger": True}]
)
def test_an_events_later_fields_count_once_they_are_used(later):
    event = Event("closure", at=(number(3),))
    assert repr(event._replace(**later)) != repr(event)
