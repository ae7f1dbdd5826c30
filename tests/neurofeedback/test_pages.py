"""Whole visits through the command, real LSL and real Chromium."""

import json
import re
import time
from contextlib import contextmanager

import numpy as np
import pytest

from alcmv_stream.cli.main import main
from alcmv_stream.io.readers.formats import open_recording
from alcmv_stream.neurofeedback.record import read_record
from alcmv_stream.settings import Settings
from tests.support.data import CAP_24, recording
from tests.support.live import Amplifier, Process, free_address, unique, until
from tests.support.pages import TAGS
from tests.support.sockets import Refused, WebSocket
from tests.support.visits import column, occipital_alpha, record_visit, rows_of, visit_settings

# Taps what goes to the loudspeaker. `heard()` gives its loudness and its strongest pitch.
AUDIO_PROBE = """
const connect = AudioNode.prototype.connect;
AudioNode.prototype.connect = function (target) {
  if (target instanceof AudioDestinationNode) {
    connect.call(this, (window.analyser = new AnalyserNode(this.context, { fftSize: 2048, smoothingTimeConstant: 0 })));
  }
  return connect.apply(this, arguments);
};
window.heard = () => {
  const [wave, spectrum] = [new Float32Array(2048), new Float32Array(1024)];
  analyser.getFloatTimeDomainData(wave);
  analyser.getFloatFrequencyData(spectrum);
  const hz = (spectrum.indexOf(Math.max(...spectrum)) * analyser.context.sampleRate) / 2048;
  const bell = spectrum[Math.round((1047 * 2048) / analyser.context.sampleRate)];
  return { loud: Math.hypot(...wave) / Math.sqrt(2048), hz, bell };
};
"""
TONE = "heard().loud > 0.005 && heard().hz > 170 && heard().hz < 420"
SILENCE = "heard().loud < 1e-4"
MAKE_VIDEO = """async () => {
  const canvas = Object.assign(document.createElement("canvas"), { width: 64, height: 36 });
  const [recorder, parts] = [new MediaRecorder(canvas.captureStream(20), { mimeType: "video/webm" }), []];
  const timer = setInterval(() => canvas.getContext("2d").fillRect(0, 0, 64, 36), 30);
  canvas.getContext("2d").fillStyle = "white";
  await new Promise((done) => {
    recorder.ondataavailable = ({ data }) => data.size && parts.push(data) === 4 && recorder.stop();
    recorder.onstop = done;
    recorder.start(200);
  });
  clearInterval(timer);
  return [...new Uint8Array(await new Blob(parts).arrayBuffer())];
}"""


@contextmanager
def command(folder, *arguments):
    fixed = "--folder", folder, "--no-browser", "--view-port", 0, "--bind", free_address(), "--grid", 12
    with Process("feedback", *arguments, *fixed) as service:
        urls = until(lambda: len(found := re.findall(r"http://\S+", service.stderr)) == 2 and found, "the addresses")
        yield service, *urls


@pytest.fixture
def context(browser):
    errors = []
    opened = browser.new_context(viewport={"width": 800, "height": 600})
    opened.set_default_timeout(90_000)
    opened.add_init_script(AUDIO_PROBE)
    opened.on("weberror", lambda error: errors.append(error.error))
    opened.on("console", lambda message: "Content Security Policy" in message.text and errors.append(message.text))
    yield opened
    opened.close()
    assert not errors


def wait_for_js(page, expression):
    until(lambda: page.evaluate(expression), expression)


def opened_by(page, button):
    with page.context.expect_page() as new:
        page.get_by_text(button, exact=True).click()
    return new.value


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


@pytest.mark.slow
def test_a_whole_visit_on_a_real_recording(context, tmp_path):
    name = unique()
    with (
        Process("replay", recording("eegmmidb/S001R02.edf"), "--name", name, "--loop"),
        command(
            *(tmp_path, "alpha-feedback", "--person", TAGS[:30], "--stream", name, "--pick", ",".join(CAP_24)),
            *("--baseline", 4, "--blocks", 2, "--block", 600, "--rest", 600),
        ) as (service, url, _),
    ):
        practitioner = context.new_page()
        practitioner.goto(url)
        practitioner.get_by_text("Next, set up the trainee's screen.").wait_for()
        assert practitioner.locator("#person").inner_text() == TAGS[:30]
        assert practitioner.locator("#cap .electrode").count() == 24
        wait_for_js(practitioner, "document.getElementById('region').naturalWidth > 0")
        practitioner.locator("#eeg[data-state=live]").wait_for()
        trainee = opened_by(practitioner, "Open the trainee's screen")
        press(trainee, "Ready: go full screen")
        wait_for_js(trainee, "document.fullscreenElement !== null")
        practitioner.get_by_text("ready, sound on").wait_for()
        assert trainee.evaluate(SILENCE)

        press(practitioner, "Start")
        practitioner.get_by_text("Block 1 of 2").wait_for()
        practitioner.get_by_text("Threshold, % of the baseline").wait_for()
        wait_for_js(practitioner, "document.getElementById('trend').ariaDescription?.endsWith('%')")
        assert not practitioner.locator("#eeg").is_visible()
        trainee.locator(".reward #disc").wait_for()
        wait_for_js(trainee, TONE)
        wait_for_js(trainee, "heard().bell > -60")
        widths = []
        for threshold, shown, warning in (
            ("1e9", "body:not(.reward) #disc", "threshold is out of reach"),
            ("0.001", ".reward #disc", "threshold asks for nothing"),
        ):
            practitioner.fill("#threshold", threshold)
            press(practitioner, "Fix threshold")
            practitioner.get_by_text(warning).wait_for()
            wait_for_js(trainee, f"{TONE} && Math.abs(heard().hz - {196 if threshold == '1e9' else 392}) < 20")
            widths.append(trainee.locator(shown).bounding_box()["width"])
        assert widths[1] > 2 * widths[0]
        practitioner.fill("#threshold", "-1")
        press(practitioner, "Fix threshold")
        practitioner.get_by_text("must be above 0").wait_for()
        practitioner.fill("#rate", "70")
        press(practitioner, "Set rate")
        practitioner.get_by_text("to reward 70 %").wait_for()

        for button, words in (("Pause", "Paused"), ("Resume", None), ("Skip", "Block 2 of 2 begins"), ("Skip", None)):
            press(practitioner, button)
            (trainee.get_by_text(words) if words else trainee.locator("#disc")).wait_for()
            wait_for_js(trainee, SILENCE if words else TONE)
        trainee.locator(".reward #disc").wait_for()
        trainee.close()
        practitioner.get_by_text("the trainee's screen was closed").wait_for()
        practitioner.reload()
        wait_for_js(practitioner, "document.getElementById('rate').value === '70'")
        press(practitioner, "Raw EEG")
        practitioner.locator("#eeg[data-state=live]").wait_for()
        press(practitioner, "Skip")
        practitioner.get_by_text("Paused: closing baseline").wait_for()
        press(practitioner, "Resume")
        practitioner.get_by_text("This visit's report").wait_for()
        practitioner.fill("#note", TAGS)
        press(practitioner, "Add note")
        practitioner.get_by_text("Noted:").wait_for()
        press(practitioner, "Finish")
        assert service.wait() == 0
        report = opened_by(practitioner, "This visit's report")
        assert report.get_by_text(f"Note: {TAGS}").is_visible()
        assert report.evaluate("getComputedStyle(document.querySelector('.tiles')).display") == "flex"
        assert opened_by(practitioner, "All visits").get_by_role("cell", name="Visit 1").is_visible()
        kept_up = "Skipped" not in service.stderr and "is back" not in service.stderr

    (folder,) = (path.parent for path in tmp_path.glob("*/*/visit.jsonl"))
    rows = rows_of(folder / "feedback.csv")
    (training,) = rows_of(folder / "report.csv")[-1:]
    assert {row["phase"] for row in rows if row["reward"] == "1"} == {"block"}
    assert min(float(training[name]) for name in ("seen", "heard", "reward_delivered")) > 0
    assert sum(receipt.chimes for receipt in read_record(folder).receipts) > 0
    if kept_up:  # samples that a starved computer skipped are in the recording, but were not in the engine
        assert main(["localize", str(folder / "eeg.xdf"), "--out", str(tmp_path / "again.jsonl")]) == 0
        messages = map(json.loads, (tmp_path / "again.jsonl").read_text("utf-8").splitlines())
        t, rewards = np.array([(m["t"], m["reward"]) for m in messages if m["topic"] == "feedback"]).T
        again = np.interp(column(rows, "t"), t, rewards).round()
        assert np.mean(again == column(rows, "reward")) > 0.99


@pytest.mark.slow
def test_a_video_dims_stale_data_stops_all_and_a_crash_loses_little(context, tmp_path):
    with (
        Amplifier() as amplifier,
        command(tmp_path, "--person", "P1", "--stream", amplifier.name, "--baseline", 2) as (service, url, trainee_url),
    ):
        practitioner = context.new_page()
        trainee = context.new_page()
        practitioner.goto(url)
        trainee.goto(trainee_url)
        trainee.get_by_label("Video", exact=True).check()
        trainee.set_input_files("#file", {"name": "a.mp4", "mimeType": "video/mp4", "buffer": b"no film"})
        trainee.get_by_text("cannot play that file").wait_for()
        trainee.set_input_files(
            "#file", {"name": "a.webm", "mimeType": "video/webm", "buffer": bytes(trainee.evaluate(MAKE_VIDEO))}
        )
        press(trainee, "Ready: go full screen")
        practitioner.locator("#start:enabled").click()
        for threshold, opacity in (("1e12", "0.2"), ("0.001", "1")):
            practitioner.fill("#threshold", threshold)
            press(practitioner, "Fix threshold")
            wait_for_js(
                trainee, f"!video.paused && video.videoWidth > 0 && getComputedStyle(video).opacity === '{opacity}'"
            )

        amplifier.paused = True
        trainee.get_by_text("Waiting for the signal.").wait_for()
        wait_for_js(trainee, f"video.paused && {SILENCE}")
        practitioner.get_by_text("The stream has stalled").wait_for()
        amplifier.paused = False
        wait_for_js(trainee, f"!video.paused && {TONE}")

        (path,) = tmp_path.glob("P1/*/visit.jsonl")
        shown = trainee.evaluate("Number(document.body.dataset.t)")
        shown -= json.loads(next(line for line in path.read_text("utf-8").splitlines() if '"clock"' in line))["clock"]
        time.sleep(1)
        service.child.kill()
        trainee.get_by_text("Waiting for the connection.").wait_for()
        wait_for_js(trainee, f"video.paused && {SILENCE}")
        practitioner.get_by_text("no connection to the service").wait_for()

    *_, last = open_recording(path.with_name("eeg.xdf"), Settings()).chunks()
    ends = (
        last.times[-1],
        read_record(path.parent).spans[-1].t,
        column(rows_of(path.with_name("feedback.csv")), "t")[-1],
    )
    assert min(ends) >= shown
    assert main(["feedback", "--person", "P1", "--folder", str(tmp_path), "--report"]) == 0
    assert all(words in path.with_name("report.html").read_text(encoding="utf-8") for words in ("cut off", "stalled"))


@pytest.mark.slow
def test_only_the_practitioner_steers_and_no_page_hears_of_the_sham(tmp_path):
    earlier = record_visit(tmp_path, visit_settings(), occipital_alpha()) / "feedback.csv"
    (tmp_path / "b.toml").write_text(
        f"regions = ['occipital']\n[feedback]\nprotocol = 'percentile'\nsham = '{earlier}'", "utf-8"
    )

    def socket(url, topics="", **options):
        host, secret = re.fullmatch(r"http://(.*?)/.*#secret=(.*)", url).groups()
        return WebSocket(f"ws://{host}/ws?topics={topics}&secret={secret}", **options)

    with command(tmp_path, tmp_path / "b.toml", "--demo", "--baseline", 3) as (service, url, trainee_url):
        with pytest.raises(Refused):
            socket(url, headers={"Origin": "http://localhost:1"})
        revealing = "meta,regions,feedback"
        with (
            socket(url, "status") as practitioner,
            socket(trainee_url, revealing) as trainee,
            socket(url + "x", revealing) as stranger,
        ):
            assert not stranger.ask("start")["ok"]
            practitioner.next("status", state="running")
            assert not trainee.ask("start")["ok"]
            assert not practitioner.ask("set_rate", rate="0.5")["ok"]
            assert practitioner.ask("start")["ok"]
            trainee.next("display", reward=True)
            assert {message["topic"] for message in trainee.messages} == {"reply", "stage", "display"}
            assert {message["topic"] for message in stranger.messages} == {"reply"}
            assert not re.search(r"\bsham\b|feedback\.csv", json.dumps(trainee.messages + practitioner.messages))
        assert service.stop() == 0
    (report,) = tmp_path.glob("demo/*/report.html")
    assert all(words in report.read_text(encoding="utf-8") for words in ("This was a sham", "ended before"))
