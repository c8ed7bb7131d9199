// Fetches from the history what `watch` did not send: the past of a late join, and skipped frames.

import { ApiError, get } from "./api.js";

const PAGE_SIZE = 1000;
/** A longer gap is sampled, so that joining costs the same however long the session has run. */
const LONGEST_FULL_GAP = 5000;
const SAMPLES = 200;
const RETRY_MS = 1000;

export class Backfill {
  #path;
  #timeline;
  #onChange;
  /** Nothing up to this seq is left to fetch. */
  #covered = 0;
  #wanted = 0;
  #running = false;
  #stopped = false;

  constructor(sessionPath, timeline, onChange) {
    this.#path = `${sessionPath}/history`;
    this.#timeline = timeline;
    this.#onChange = onChange;
  }

  /** The frame `seq` has arrived live. */
  saw(seq) {
    if (!this.#running && seq === this.#covered + 1) this.#covered = seq;
  }

  /** Fetches what is missing up to `seq`. It is not paced, so it is for joining and for lulls. */
  fillTo(seq) {
    this.#wanted = seq;
    if (!this.#running) this.#run();
  }

  stop() {
    this.#stopped = true;
  }

  async #run() {
    this.#running = true;
    while (this.#covered < this.#wanted && !this.#stopped) {
      try {
        await this.#fetchTo(this.#wanted);
      } catch (error) {
        // The socket meets the same trouble and reports it. Here it is enough to try again.
        if (!(error instanceof ApiError)) throw error;
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      }
    }
    this.#running = false;
  }

  async #fetchTo(last) {
    const gap = last - this.#covered;
    const sampled = gap > LONGEST_FULL_GAP;
    const step = sampled ? Math.ceil(gap / SAMPLES) : PAGE_SIZE;
    while (this.#covered < last && !this.#stopped) {
      const span = Math.min(step, last - this.#covered);
      const { items } = await get(this.#path, { after: this.#covered, limit: sampled ? 1 : span });
      for (const item of items) this.#timeline.add(item);
      this.#covered += span;
      this.#onChange();
    }
  }
}
