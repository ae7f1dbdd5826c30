// Feedback for closed eyes: a tone whose pitch follows the value, and a chime as a reward begins.

const LOWEST_HZ = 196; // the tone spans the octave above
const QUIET_GAIN = 0.05;
const REWARD_GAIN = 0.14;
const PITCH_SMOOTHING = 0.015; // seconds, a time constant
const GAIN_SMOOTHING = 0.02; // the same
const MIN_CHIME_INTERVAL = 0.8; // seconds

export class Sound {
  #context = null;
  #master;
  #tone;
  #toneGain;
  #volume = 0;
  #lastChime = -Infinity;

  /** Whether anything can be heard. */
  get on() {
    return this.#context?.state === "running" && this.#volume > 0;
  }

  /** Browsers allow this only after a click. */
  async open(volume) {
    if (!this.#context) {
      const context = new AudioContext({ latencyHint: "interactive" });
      this.#context = context;
      this.#master = new GainNode(context);
      this.#tone = new OscillatorNode(context, { frequency: LOWEST_HZ });
      this.#toneGain = new GainNode(context, { gain: 0 });
      this.#tone.connect(this.#toneGain).connect(this.#master).connect(context.destination);
      this.#tone.start();
    }
    this.#volume = volume;
    this.#master.gain.value = 2 * volume ** 2;
    await this.#context.resume();
  }

  /** Play for `seconds` at most. The fade-out is scheduled now, so the tone ends even if this page freezes. */
  playTone(level, reward, seconds) {
    if (!this.#context) return;
    const now = this.#context.currentTime;
    this.#tone.frequency.setTargetAtTime(LOWEST_HZ * 2 ** level, now, PITCH_SMOOTHING);
    this.#toneGain.gain.cancelScheduledValues(now).setTargetAtTime(reward ? REWARD_GAIN : QUIET_GAIN, now, GAIN_SMOOTHING);
    this.#toneGain.gain.setTargetAtTime(0, now + seconds, GAIN_SMOOTHING);
  }

  stopTone() {
    if (!this.#context) return;
    const now = this.#context.currentTime;
    this.#toneGain.gain.cancelScheduledValues(now).setTargetAtTime(0, now, GAIN_SMOOTHING);
  }

  /** Returns whether it rang. */
  chime() {
    if (!this.on || this.#context.currentTime < this.#lastChime + MIN_CHIME_INTERVAL) return false;
    this.#lastChime = this.#context.currentTime;
    this.#playBell(1047, 0, 0.16);
    this.#playBell(1568, 0, 0.05);
    return true;
  }

  /** Two notes, rising as a block begins and falling as any period ends. */
  announce(rising) {
    if (!this.on) return;
    const pitches = rising ? [523, 659] : [659, 523];
    pitches.forEach((pitch, i) => this.#playBell(pitch, 0.25 * i, 0.14));
  }

  #playBell(frequency, delay, loudness) {
    const start = this.#context.currentTime + delay;
    const note = new OscillatorNode(this.#context, { frequency });
    const envelope = new GainNode(this.#context, { gain: 0 });
    envelope.gain.setTargetAtTime(loudness, start, 0.003).setTargetAtTime(0, start + 0.02, 0.12);
    note.connect(envelope).connect(this.#master);
    note.onended = () => envelope.disconnect();
    note.start(start);
    note.stop(start + 1);
  }
}
