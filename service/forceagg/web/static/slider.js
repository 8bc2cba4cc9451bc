// Play a recorded feed through time.

import { dated } from "./age.js";

const STEP_MS = 600;

export class Slider {
  #times = [];
  #timer = null;

  // `onStep` gives a promise. The next step waits for it.
  constructor(frame, onStep) {
    const [button, range, label] = frame.children;
    Object.assign(this, { frame, button, range, label, onStep });
    range.addEventListener("input", () => {
      this.#setPlaying(false);
      this.#show();
    });
    button.addEventListener("click", () => {
      if (this.#timer) return this.#setPlaying(false);
      if (range.value === range.max) range.value = 0;
      this.#play();
    });
  }

  setTimes(times) {
    if (String(times) === String(this.#times)) return;
    this.#times = times;
    this.frame.hidden = times.length < 2;
    this.range.max = Math.max(0, times.length - 1);
    this.range.value = this.range.max;
    this.#label();
  }

  #label() {
    const time = this.#times[this.range.valueAsNumber];
    this.label.textContent = this.range.ariaValueText = time ? dated(time) : "";
  }

  #show() {
    this.#label();
    return this.onStep(this.range.value === this.range.max ? null : this.range.valueAsNumber);
  }

  #play() {
    const shown = this.#show();
    this.#setPlaying(this.range.value !== this.range.max, shown);
  }

  #setPlaying(playing, shown) {
    clearTimeout(this.#timer);
    this.button.textContent = playing ? "Pause" : "Play";
    const timer = playing && setTimeout(async () => {
      await shown;
      if (this.#timer !== timer) return;
      this.range.stepUp();
      this.#play();
    }, STEP_MS);
    this.#timer = timer;
  }
}
