"""Whether the reports tell what really happened."""

import numpy as np
import pytest
from scipy import stats

from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.neurofeedback.analysis import _welch_difference, spatial_specificity, summarize_training
from alcmv_stream.neurofeedback.record import read_record
from alcmv_stream.simulation.person import SimulatedTrainee
from tests.support.visits import SFREQ, coarse_head, column, occipital_alpha, record_visit, rows_of, visit_settings

CHANGES = {
    "none": lambda simulator, background, rhythm: background + rhythm,
    "region": lambda simulator, background, rhythm: background + 2 * rhythm,
    "everywhere": lambda simulator, background, rhythm: 1.4 * (background + rhythm),
}


@pytest.mark.parametrize("truth", CHANGES)
def test_a_change_is_placed_where_it_was(tmp_path, truth):
    folder = record_visit(
        tmp_path, visit_settings(baseline=32, blocks=1, block=32, closing=0), occipital_alpha(1, CHANGES[truth])
    )
    training = summarize_training(read_record(folder))
    assert spatial_specificity(training) == truth
    if truth == "region":
        assert training.region_db.mean > 4 * abs(training.elsewhere_db.mean)
    else:
        expected = 20 * np.log10(1.4) * (truth == "everywhere")
        assert (training.region_db.mean, training.elsewhere_db.mean) == pytest.approx((expected, expected), abs=0.7)


def test_the_interval_is_welchs():
    rng = np.random.default_rng(0)
    after = rng.normal(1, 2, 9).tolist()
    before = rng.normal(0, 1, 4).tolist()
    mean, margin = _welch_difference(after, before)
    interval = stats.ttest_ind(after, before, equal_var=False).confidence_interval()
    assert (mean - margin, mean + margin) == pytest.approx(tuple(interval))


@pytest.mark.slow
def test_a_trend_across_visits_of_one_protocol(tmp_path):
    for n in range(4):
        stronger = occipital_alpha(0, lambda simulator, background, rhythm, n=n: background + 1.5**n * rhythm)
        folder = record_visit(
            tmp_path, visit_settings(eyes="closed"), stronger
        )  # with open eyes it would look like them
    record_visit(tmp_path, visit_settings().model_copy(update={"band": (4.0, 8.0)}), occipital_alpha())
    html = (folder.parent / "visits.html").read_text(encoding="utf-8")
    assert "resting value had no clear trend" in html
    assert "change during training rose" in html
    assert (html.count("<h2>"), "Visit 4" in html, "Visit 5" in html) == (2, True, False)
    assert len(column(rows_of(folder.parent / "visits.csv"), "value", phase="block")) == 10


@pytest.mark.slow
@pytest.mark.parametrize(("measure", "direction"), [("power", "up"), ("power", "down"), ("envelope", "up")])
def test_the_simulated_trainee_learns_what_is_rewarded(tmp_path, measure, direction):
    protocol = {"protocol": "percentile", "measure": measure, "direction": direction}
    settings = visit_settings(protocol, baseline=30, blocks=3, block=40)
    head = coarse_head()
    person = SimulatedTrainee(head, SFREQ, region_voxels(settings.regions[0], head), settings.band)

    def volts(n, visit, update):
        person.training = visit.schedule.phase == "block"
        person.rewarded = bool(update and update.feedback.reward)
        return person.volts(n)

    last = column(rows_of(record_visit(tmp_path, settings, volts) / "report.csv"), "region_db", phase="block")[-1]
    sign = 1 if direction == "up" else -1
    assert sign * person.skill > 0.25
    assert sign * last > 1
