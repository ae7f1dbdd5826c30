// Feedback for closed eyes: a tone whose pitch follows the value, and a chime as a reward begins.

const LOWEST = 196; // Hz; the tone spans one octave
const QUIET = 0.05;
const REWARDED = 0.14;
const CHIME_GAP = 0.8; // seconds

export class Sound {
  #context = null;
  #master;
  #tone;
  #voice;
  #volume = 0;
  #chimed = -Infinity;

  /** Whether anything can be heard. */
  get on() {
    return this.#context?.state === "running" && this.#volume > 0;
  }

  /** Browsers allow this only after a click. */
  async open(volume) {
    if (!this.#context) {
      const context = (this.#context = new AudioContext({ latencyHint: "interactive" }));
      this.#master = new GainNode(context);
      this.#tone = new OscillatorNode(context, { frequency: LOWEST });
      this.#voice = new GainNode(context, { gain: 0 });
      this.#tone.connect(this.#voice).connect(this.#master).connect(context.destination);
      this.#tone.start();
    }
    this.#master.gain.value = 2 * (this.#volume = volume) ** 2;
    await this.#context.resume();
  }

  /** Sound for `seconds` at most. The fading is scheduled now, so the tone ends even if this page freezes. */
  hum(level, reward, seconds) {
    if (!this.#context) return;
    const now = this.#context.currentTime;
    this.#tone.frequency.setTargetAtTime(LOWEST * 2 ** level, now, 0.015);
    this.#voice.gain.cancelScheduledValues(now).setTargetAtTime(reward ? REWARDED : QUIET, now, 0.02);
    this.#voice.gain.setTargetAtTime(0, now + seconds, 0.02);
  }

  hush() {
    if (!this.#context) return;
    const now = this.#context.currentTime;
    this.#voice.gain.cancelScheduledValues(now).setTargetAtTime(0, now, 0.02);
  }

  /** Gives whether it rang. */
  chime() {
    if (!this.on || this.#context.currentTime < this.#chimed + CHIME_GAP) return false;
    this.#chimed = this.#context.currentTime;
    this.#bell(1047, 0, 0.16);
    this.#bell(1568, 0, 0.05);
    return true;
  }

  /** Two notes, rising as a block begins and falling as any period ends. */
  announce(rising) {
    if (this.on) (rising ? [523, 659] : [659, 523]).forEach((pitch, i) => this.#bell(pitch, 0.25 * i, 0.14));
  }

  #bell(frequency, delay, loudness) {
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
