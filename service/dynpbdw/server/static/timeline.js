// A session's past in bounded memory. Estimates may be added in any order, and more than once.

import { timeAxisOf } from "./clock.js";

const CAPACITY = 1200;

export class Timeline {
  /** By code, the latest of each warning: `{seq, t, message}`. */
  warnings = new Map();

  #timeOf;
  /** Each run of `#stride` batches is stood for by its worst, so that no trouble is lost. */
  #runs = new Map();
  #stride = 1;
  #first = null;
  #last = null;

  constructor(spec) {
    this.#timeOf = timeAxisOf(spec).of;
  }

  get lastSeq() {
    return this.#last?.seq ?? 0;
  }

  add({ seq, t, positions, beta, residual, parameters, uncertainty, model_error: modelError, warnings }) {
    const time = this.#timeOf(t);
    const row = { seq, time, positions, beta, residual, parameters, uncertainty, modelError };
    if (seq === 1) this.#first = row;
    if (seq > this.lastSeq) this.#last = row;
    for (const { code, message } of warnings) {
      if (seq > (this.warnings.get(code)?.seq ?? 0)) this.warnings.set(code, { seq, t, message });
    }
    this.#keep(row);
    while (this.#runs.size > CAPACITY) {
      const rows = [...this.#runs.values()];
      this.#stride *= 2;
      this.#runs.clear();
      for (const kept of rows) this.#keep(kept);
    }
  }

  /** In order, and always with both ends. */
  rows() {
    const rows = [this.#first, ...this.#runs.values(), this.#last].filter(Boolean);
    return [...new Map(rows.map((row) => [row.seq, row])).values()].sort((a, b) => a.seq - b.seq);
  }

  #keep(row) {
    const run = Math.floor((row.seq - 1) / this.#stride);
    const rival = this.#runs.get(run);
    if (!rival || isWorse(row, rival)) this.#runs.set(run, row);
  }
}

/** An estimator with an uncertainty remembers earlier batches, so one batch's beta says little of it. */
const isWorse = (row, rival) =>
  Number.isFinite(row.uncertainty) ? row.residual > rival.residual : row.beta < rival.beta;
